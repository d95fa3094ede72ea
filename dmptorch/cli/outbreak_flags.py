"""The flags for tests, states, stays, reports and contacts. Nothing heavy is imported until a file is read."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import Any

import dmptorch as dt
from dmptorch.cli import table_flags


def chances(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def chance_or_learned(text: str) -> float | str:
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
        text = "whether the numbers in those are steps, and not times like those of CASCADES (default: whichever fits)"
        group.add_argument("--in-steps", choices=("yes", "no"), help=text)
        group.add_argument("--onsets", metavar="STATE", help="the times in CASCADES are first entries into this state")
        text = "the states that test positive, such as R for antibodies (default: those that can infect)"
        group.add_argument("--detects", metavar="A,B", help=text)
        text = "with --detects: the chance of being immune from the start (default: learned)"
        group.add_argument("--immune", type=chance_or_learned, metavar="P", help=text)
    text = "of the tests" + ", or 'learned': one for each kind in a column kind" * (not simulates) + " (default: 1)"
    chance: Any = float if simulates else chance_or_learned
    group.add_argument("--sensitivity", type=chance, metavar="P", help=text)
    group.add_argument("--specificity", type=chance, metavar="P", help="likewise (default: 1)")
    text = "the chance that an activation is reported" + ", or 'learned'" * (not simulates)
    group.add_argument("--reporting", type=chance, metavar="P", help=text)
    group.add_argument("--delay", type=chances, metavar="P0,P1", help="the chances of a report 0, 1, ... steps late")


def add_contacts(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("contacts that change")
    group.add_argument(
        "--contacts", metavar="FILE", help="a 't i j' list, perhaps with an end or a count; it stands in for --graph"
    )
    group.add_argument("--contacts-step", metavar="LENGTH", help="a step in its times (default: --step, or 1 or a day)")
    group.add_argument("--contacts-start", metavar="TIME", help="the time at which its step 0 begins")


def contacts(options: Namespace) -> dt.Contacts | None:
    """Read once, however often it is asked for."""
    if options.contacts is None:
        if options.contacts_step or options.contacts_start:
            raise dt.InputError("--contacts-step and --contacts-start are options of --contacts; add that")
        return None
    if "contacts_read" not in options:
        step, given = options.contacts_step or getattr(options, "step", None), table_flags.keywords(options, "contacts")
        options.contacts_read = dt.read_contacts(options.contacts, step, start=options.contacts_start, **given)
    return options.contacts_read


def accuracy(options: Namespace, has_tests: Any) -> dict[str, Any]:
    names = ("sensitivity", "specificity", "detects", "immune")
    given = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    if "detects" in given:
        given["detects"] = given["detects"].split(",")
    if given and not has_tests:
        raise dt.InputError(f"--{next(iter(given))} describes tests, and there are none; add them, or leave it out")
    return given


def adopt_learned_accuracy(options: Namespace, rows: tuple[str, ...]) -> None:
    """Tests have the accuracy that a fit learned in those `rows`, unless a flag gives another."""
    for name in {"sensitivity", "specificity"} & {row.partition("[")[0] for row in rows}:
        if getattr(options, "tests", None) is not None and getattr(options, name) is None:
            setattr(options, name, "learned")


def reporting(options: Namespace) -> dict[str, Any]:
    """The keywords of `assume_reporting`, or none."""
    given = {"chance": options.reporting, "delay": options.delay}
    return {name: value for name, value in given.items() if value is not None}


def tested_only(options: Namespace) -> dt.Cascades:
    if options.tests is None:
        raise dt.InputError("there is nothing to read; give CASCADES, or --tests")
    given = table_flags.keywords(options, "tests") | accuracy(options, True)
    if "detects" in given or "immune" in given or options.onsets:
        raise dt.InputError("--detects, --immune and --onsets need the cases too; give CASCADES")
    return dt.Cascades.from_tests(options.tests, options.horizon, step=options.step, start=options.start, **given)


def with_observations(options: Namespace, seen: dt.Cascades) -> dt.Cascades:
    """The cascades of a file, with the reporting, the stays and the tests that the flags add."""
    if options.onsets is not None:
        seen = seen.assume_onsets(options.onsets)
    if keywords := reporting(options):
        if options.cascades is None:
            raise dt.InputError("--reporting and --delay describe the times in CASCADES; give that, or leave them out")
        seen = seen.assume_reporting(**keywords)
    if options.stays is not None:
        seen = seen.with_stays(options.stays, **on_clock(options, "stays"))
    keywords = accuracy(options, options.tests)
    if options.tests is None or options.cascades is None:
        return seen
    return seen.with_tests(options.tests, **keywords, **on_clock(options, "tests"))


def on_clock(options: Namespace, table: str) -> dict[str, Any]:
    """The keywords for a table that joins the cascades."""
    return table_flags.keywords(options, table) | {"in_steps": options.in_steps and options.in_steps == "yes"}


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
        from dmptorch.io.lab_tests import read_tests

        options.states_read = read_tests(options.states, **table_flags.keywords(options, "states"))
    return options.states_read
