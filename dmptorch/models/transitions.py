"""The transitions by which a user declares a process, and their checks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmptorch.data.errors import InputError, distribution, numeric, real, some
from dmptorch.data.observations.lab_tests import NEGATIVE, POSITIVE
from dmptorch.models.regression.specification import Regression

_MOST_STATES = 64
_ROUNDED_SUM = 1e-5  # by which shares that were printed to six digits may miss 1


@dataclass(frozen=True)
class Infection:
    """Neighbours move a node from one state to another.

    A sender in a state of weight `w` adds `-w log(1 - alpha)` to the infection's hazard `H`, and the node is infected
    with the chance `1 - exp(-H)`. Infections from the same state are rivals, and share that chance by their hazards.
    The hazard of one try is at most 37, so rivals that are both all but certain share equally.

    Args:
        before: the state of the nodes that can catch it.
        after: the state that it leads to.
        by: the state of the senders, or several states with their fixed weights.

    Examples:
        >>> dt.Infection("S", "E", by={"A": 0.5, "I": 1.0}).weights
        {'A': 0.5, 'I': 1.0}
    """

    before: str
    after: str
    by: str | Mapping[str, float]

    def __post_init__(self) -> None:
        _check_change(self.before, [self.after])
        if not any(self.weights.values()):
            raise InputError(
                f"by is {self.by!r} in the infection {self.before}->{self.after}; give some state a positive weight"
            )

    @property
    def weights(self) -> dict[str, float]:
        """Of each state of a sender."""
        return _by_state("by", self.by, np.inf)


@dataclass(frozen=True)
class Progression:
    """A node leaves a state by itself, in a step in which it is not infected. Give either `chance` or `duration`.

    Args:
        before: the state that it leaves.
        after: the state that it goes to, or several states with their shares, which a fit learns.
        chance: of leaving in each step, which a fit learns. A state may have several progressions by chance, whose
            chances add up. Or a `Regression` on the nodes, if the state has no other progression.
        duration: the fixed chances of staying for 1, 2, ... steps. Or a mean, from which a fit learns a discrete
            Weibull distribution, as in `SEIR`.

    Examples:
        >>> dt.Progression("E", {"A": 0.3, "I": 0.7}, duration=[0.5, 0.5]).shares
        {'A': 0.3, 'I': 0.7}
    """

    before: str
    after: str | Mapping[str, float]
    chance: float | Regression | None = None
    duration: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        shares = self.shares
        _check_change(self.before, list(shares))
        if abs(sum(shares.values()) - 1) > _ROUNDED_SUM:
            raise InputError(
                f"the shares of the progression {self.title} sum to {sum(shares.values()):.6g}; "
                "give shares that sum to 1"
            )
        if (self.chance is None) == (self.duration is None):
            raise InputError(f"the progression {self.title} needs either chance= or duration=; give exactly one")
        if self.chance is not None and not isinstance(self.chance, Regression):
            real(f"the chance of {self.title}", self.chance, 0, 1)
        if self.duration is not None and numeric(f"the duration of {self.title}", self.duration).ndim:
            distribution(f"the duration of {self.title}", self.duration, first=1)

    @property
    def shares(self) -> dict[str, float]:
        """Of each state that it leads to."""
        return _by_state("after", self.after, 1.0)

    @property
    def plain_chance(self) -> float | None:
        """The chance, if it is one number for all nodes."""
        return None if isinstance(self.chance, Regression) else self.chance

    @property
    def title(self) -> str:
        """As in the rows of a fit, such as `E->A|I`."""
        return f"{self.before}->{'|'.join(self.shares)}"


Transition = Infection | Progression


def states_of(transitions: Any) -> tuple[str, ...]:
    """In the order of first mention, once the transitions are known to make a process."""
    if not isinstance(transitions, Sequence) or not all(isinstance(each, Transition) for each in transitions):
        raise InputError(f"transitions is {transitions!r:.60}; give a list of dt.Infection and dt.Progression")
    infections = [each for each in transitions if isinstance(each, Infection)]
    if not infections:
        raise InputError(
            "no transition is an infection, so nothing spreads; add one, such as dt.Infection('S', 'I', by='I')"
        )
    mentions = [
        [each.before, each.after, *each.weights] if isinstance(each, Infection) else [each.before, *each.shares]
        for each in transitions
    ]
    states = tuple(dict.fromkeys(name for names in mentions for name in names))
    if len(states) > _MOST_STATES:
        raise InputError(f"the transitions name {len(states)} states; give at most {_MOST_STATES}")
    if any(each.weights.get(states[0]) for each in infections):
        raise InputError(
            f"nodes begin in {states[0]!r}, the first state that is named, and so it cannot infect; "
            "put the infection first"
        )
    pairs = [(each.before, each.after) for each in infections]
    for before, after in (pair for pair in pairs if pairs.count(pair) > 1):
        raise InputError(f"there are two infections {before}->{after}; give one, with all its senders in by=")
    for state in states:
        _check_exits(
            state, [each for each in transitions if isinstance(each, Progression) and each.before == state], states
        )
    return states


def checked_sources(sources: Any, transitions: Sequence[Transition], states: tuple[str, ...]) -> dict[str, float]:
    """The shares of the states in which a source begins. Every other state must be one that a node can come to."""
    first = next(each for each in transitions if isinstance(each, Infection))
    shares = _by_state("sources", first.after if sources is None else sources, 1.0)
    for name in (name for name in shares if name not in states[1:]):
        raise InputError(
            f"sources names {name!r}; give some of the states that follow the first: {some(states[1:], 12)}"
        )
    if abs((total := sum(shares.values())) - 1) > _ROUNDED_SUM:
        raise InputError(f"the shares of sources sum to {total:.6g}; give shares that sum to 1")
    reached = {states[0], *shares}
    for _ in states:
        for each in (each for each in transitions if each.before in reached):
            reached |= {each.after} if isinstance(each, Infection) else set(each.shares)
    for name in (name for name in states if name not in reached):
        raise InputError(f"no node can come to the state {name!r}; correct its spelling, or add a transition into it")
    return {name: share / total for name, share in shares.items() if share}


def _check_exits(state: str, exits: list[Progression], states: tuple[str, ...]) -> None:
    if any(each.duration is not None for each in exits) and (len(exits) > 1 or state == states[0]):
        problem = "nodes begin there at an unknown age" if len(exits) == 1 else "it has another progression too"
        raise InputError(
            f"the state {state!r} has a duration, but {problem}; give chance=, or one progression with shares"
        )
    if len(exits) > 1 and any(isinstance(each.chance, Regression) for each in exits):
        raise InputError(
            f"the chance of leaving {state!r} is a regression, and it has another progression too; give one "
            "progression with shares"
        )
    if (total := sum(each.plain_chance or 0.0 for each in exits)) > 1 + _ROUNDED_SUM:
        raise InputError(f"the chances of leaving {state!r} sum to {total:.6g}; give chances that sum to at most 1")
    targets = [name for each in exits for name in each.shares]
    for name in (name for name in targets if targets.count(name) > 1):
        raise InputError(f"two progressions lead from {state!r} to {name!r}; give one")


def _check_name(name: Any) -> None:
    if not isinstance(name, str) or not name or name != name.strip() or name.lower() in _RESULTS:
        raise InputError(
            f"a state is named {name!r}; give text without outer spaces that is not the result of a test, such as 'I'"
        )


_RESULTS = POSITIVE, NEGATIVE, "pos", "neg", "+", "-", "true", "false", "1", "0", "1.0", "0.0"


def _check_change(before: Any, after: list[Any]) -> None:
    for name in (before, *after):
        _check_name(name)
    if before in after:
        raise InputError(f"a transition leads from {before!r} to itself; give another state")


def _by_state(what: str, given: Any, most: float) -> dict[str, float]:
    values = {given: 1.0} if isinstance(given, str) else given
    if not isinstance(values, Mapping) or not values:
        raise InputError(f"{what} is {given!r:.60}; give the name of a state, or a dict from names to numbers")
    for name in values:
        _check_name(name)
    return {name: real(f"{what}[{name!r}]", value, 0, most) for name, value in values.items()}
