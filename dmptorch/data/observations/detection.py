"""The chances of an observation that a fit can learn, by their rows in its table."""

from __future__ import annotations

from typing import Any

from dmptorch.data.errors import InputError, real

LEARNED = "learned"
SENSITIVITY, SPECIFICITY, REPORTING, IMMUNE = "sensitivity", "specificity", "reporting", "immune"

# Typical values, far from both a coin and a certainty. A test then starts on the side where it is better than a coin.
_FIRST_VALUES = {SENSITIVITY: 0.8, SPECIFICITY: 0.95, REPORTING: 0.7, IMMUNE: 0.1}


def chance_or_learned(name: str, value: Any) -> float | None:
    """A probability, or `None` for `LEARNED`."""
    if not isinstance(value, str):
        return real(name, value, 0, 1)
    if value != LEARNED:
        raise InputError(f"{name} is {value!r}; give a number from 0 to 1, or {LEARNED!r}")
    return None


def row_of(family: str, kind: str) -> str:
    """For one kind of test, or for tests without a kind."""
    return f"{family}[{kind}]" if kind else family


def first_value(row: str) -> float:
    """From which a fit starts."""
    return _FIRST_VALUES[row.partition("[")[0]]


def place_among(rows: tuple[str, ...], row: str) -> int:
    """Of a row that the cascades leave to be learned, among those that a model holds."""
    if row not in rows:
        held = f"only {', '.join(map(repr, rows))}" if rows else "no such value"
        raise InputError(
            f"the cascades leave {row!r} to be learned, and the model holds {held}; fit it to such cascades first and "
            f"use the fitted model, or give a number in place of {LEARNED!r}"
        )
    return rows.index(row)
