"""The flags for tests, states, stays, reports and contacts. Nothing heavy is imported until a file is read."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import Any

import dmptorch as dt

TEST_COLUMNS, STAY_COLUMNS = ("node", "time", "result"), ("node", "enter", "leave")


def chances(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def sensitivity(text: str) -> float | str:
    return text if text == "learned" else float(text)


def add_observations(parser: ArgumentParser, simulates: bool = False) -> None:
    group = parser.add_argument_group("tests, states and reports")
    if simulates:
        group.add_argument("--tested", type=float, metavar="SHARE", help="test this share of the nodes in each step")
        group.add_argument("--tests-out", metavar="FILE", help="where to write the tests; --tested needs it")
        group.add_argument("--states-out", metavar="FILE", help="sis, sirs, compartments: where to write the states")
    else:
        group.add_argument("--tests", metavar="FILE", help="a node,time,result table, with or without CASCADES")
        group.add_argument("--stays", metavar="FILE", help="a node,enter,leave table of when nodes are present")
        text = "the states that go with CASCADES, as simulate writes them; by default its last time ends the watch"
        group.add_argument("--states", metavar="FILE", help=text)
    text = "of the tests" + ", or 'learned': one for each kind in a column kind" * (not simulates) + " (default: 1)"
    group.add_argument("--sensitivity", type=float if simulates else sensitivity, metavar="P", help=text)
    group.add_argument("--specificity", type=float, metavar="P", help="of the tests (default: 1)")
    group.add_argument("--reporting", type=float, metavar="P", help="the chance that an activation is reported")
    group.add_argument("--delay", type=chances, metavar="P0,P1", help="the chances of a report 0, 1, ... steps late")


def add_contacts(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("contacts that change")
    group.add_argument("--contacts", metavar="FILE", help="a 't i j' list, which also stands in for --graph")
    group.add_argument("--contacts-step", metavar="LENGTH", help="a step in its times (default: --step, or 1)")
    group.add_argument("--contacts-start", metavar="TIME", help="the time at which its step 0 begins")


def contacts(options: Namespace) -> dt.Contacts | None:
    """Read once, however often it is asked for."""
    if options.contacts is None:
        if options.contacts_step or options.contacts_start:
            raise dt.InputError("--contacts-step and --contacts-start are options of --contacts; add that")
        return None
    if "contacts_read" not in options:
        step = options.contacts_step or getattr(options, "step", None) or 1
        options.contacts_read = dt.read_contacts(options.contacts, step, start=options.contacts_start)
    return options.contacts_read


def accuracy(options: Namespace, has_tests: Any) -> dict[str, Any]:
    given = {name: value for name in ("sensitivity", "specificity") if (value := getattr(options, name)) is not None}
    if given and not has_tests:
        raise dt.InputError(f"--{next(iter(given))} describes tests, and there are none; add them, or leave it out")
    return given


def reporting(options: Namespace) -> dict[str, Any]:
    """The keywords of `assume_reporting`, or none."""
    given = {"chance": options.reporting, "delay": options.delay}
    return {name: value for name, value in given.items() if value is not None}


def tested_only(options: Namespace) -> dt.Cascades:
    from dmptorch.io.cells import numbers

    if options.tests is None:
        raise dt.InputError("there is nothing to read; give CASCADES, or --tests")
    table = read_rows(options.tests, TEST_COLUMNS)
    horizon = options.horizon or int(numbers(table["time"].dropna(), table.attrs["place"]).max(initial=0)) + 1
    return dt.Cascades.from_tests(table, horizon, **accuracy(options, True))


def with_observations(options: Namespace, seen: dt.Cascades) -> dt.Cascades:
    """The cascades of a file, with the reporting, the stays and the tests that the flags add."""
    if keywords := reporting(options):
        if options.cascades is None:
            raise dt.InputError("--reporting and --delay describe the times in CASCADES; give that, or leave them out")
        seen = seen.assume_reporting(**keywords)
    if options.stays is not None:
        seen = seen.with_stays(read_rows(options.stays, STAY_COLUMNS))
    keywords = accuracy(options, options.tests)
    if options.tests is None or options.cascades is None:
        return seen
    return seen.with_tests(read_rows(options.tests, TEST_COLUMNS), **keywords)


def tables_given(options: Namespace) -> list[str]:
    """The flags that were given for tables with rows about the cascades."""
    return [f"--{name}" for name in ("tests", "stays", "states") if getattr(options, name) is not None]


def states(options: Namespace) -> Any:
    """The table of `--states`, which is read once."""
    if options.cascades is None:
        raise dt.InputError(
            "--states adds to the times of activation, so it needs CASCADES too; give that, or give the file as --tests"
        )
    if options.noise or reporting(options):
        raise dt.InputError("--states are exact, so they cannot go with noisy or reported times; give them as --tests")
    if "states_read" not in options:
        options.states_read = read_rows(options.states, TEST_COLUMNS)
    return options.states_read


def read_rows(path: str, columns: tuple[str, ...]) -> Any:
    from dmptorch.io.tables import read_table
    from dmptorch.io.text import File

    table = read_table(File(path), wanted=columns)
    table.attrs["place"] = f"{path}, line"
    return table
