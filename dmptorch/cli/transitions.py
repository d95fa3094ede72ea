"""The TOML file that declares a process."""

from __future__ import annotations

import tomllib
from typing import Any

import dmptorch as dt
from dmptorch.data.errors import some
from dmptorch.io.text import File
from dmptorch.models.transitions import Transition, checked_sources, states_of

_EXAMPLE = '{ before = "S", after = "I", by = "I" }'
_PACES = ("by", "chance", "duration")


def read(path: str) -> dict[str, Any]:
    """The keywords `transitions` and `sources` of `Compartments`. An error names the file."""
    text = File(path).text()
    try:
        return _keywords(tomllib.loads(text))
    except dt.InputError as error:
        raise dt.InputError(f"{path}: {error}") from error
    except tomllib.TOMLDecodeError as error:
        raise dt.InputError(f"{path} is not TOML: {error}; write it as transitions = [{_EXAMPLE}]") from error


def _keywords(content: dict[str, Any]) -> dict[str, Any]:
    _refuse_other_keys(content, ("transitions", "sources"))
    if not isinstance(entries := content.get("transitions"), list):
        raise dt.InputError(f"there is no list of transitions; write transitions = [{_EXAMPLE}]")
    transitions = []
    for number, entry in enumerate(entries, 1):
        try:
            transitions.append(_transition(entry))
        except dt.InputError as error:
            raise dt.InputError(f"in transition {number}, {error}") from error
    checked_sources(content.get("sources"), transitions, states_of(transitions))
    return {"transitions": transitions, "sources": content.get("sources")}


def _transition(entry: Any) -> Transition:
    if not isinstance(entry, dict):
        raise dt.InputError(f"{entry!r:.60} is not a table; write one such as {_EXAMPLE}")
    _refuse_other_keys(entry, ("before", "after", *_PACES))
    for name in (name for name in ("before", "after") if name not in entry):
        raise dt.InputError(f"{name!r} is missing; name both states, as in {_EXAMPLE}")
    if len(paces := [name for name in _PACES if name in entry]) != 1:
        raise dt.InputError(
            f"there is {' and '.join(paces) or 'no by, chance or duration'}; "
            "give by for an infection, or one of chance and duration for a progression"
        )
    return dt.Infection(**entry) if "by" in entry else dt.Progression(**entry)


def _refuse_other_keys(table: dict[str, Any], known: tuple[str, ...]) -> None:
    for name in (name for name in table if name not in known):
        raise dt.InputError(f"the key {name!r} is unknown; use {some(known, len(known))}")
