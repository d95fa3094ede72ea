"""What one case does along each of its edges: the chance `T` that it transmits, and the time that this takes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dmptorch.data.errors import MAX_HORIZON, InputError, Unsuited, real, steps
from dmptorch.data.graph import topology_of
from dmptorch.inference.automaton import Automaton, Extras
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.kernels.automata.tables import ORDINARY
from dmptorch.models.base import dynamics_of, scheme_of
from dmptorch.models.process import Process

_ONSETS = 101  # over which couplings that change are averaged; a prime, so that they fall on all days of a week
_NEGLIGIBLE = 1e-10  # the chance that an edge is still trying
_ROUNDING = 1e-15  # which keeps the sum finite along an edge that neither transmits nor stops

_ByState = dict[int, Any]
"""A value for each of some states: one number, or an array that broadcasts to `[C, E, onsets]`."""


class Transmissions(NamedTuple):
    """Both are `[C, E]`, for `C` kinds of cascade."""

    chance: np.ndarray  # T
    time: np.ndarray  # the mean time of transmission after the sender's activation, counting none as 0


def transmissions(model: Process, hazard: np.ndarray, horizon: float | None) -> Transmissions:
    """With the `hazard [C, E, R, K]` in place of the model's own."""
    return (_in_continuous_time if model.continuous else _in_steps)(model, hazard, horizon)


def onsets_of(model: Process, rows: int) -> np.ndarray:
    """The steps in which a case is taken to become infectious, for a hazard with so many rows."""
    count = rows if model.calendar is None else max(model.calendar.num_steps - 1, 1)
    return np.unique(np.linspace(0, count, min(count, _ONSETS), endpoint=False).astype(np.int64))


class _Episode:
    """A case's own moves, from its infection until it can no longer transmit or is susceptible again.

    Attributes:
        first: the state that the infection leads to.
        is_infectious: `[states]`, those in a compartment that can infect.
        column: `[states]`, of the hazard, or -1.
        is_endless: whether some state leads only to others that may yet transmit.
    """

    def __init__(self, model: Process, dynamics: Dynamics, possible: np.ndarray) -> None:
        scheme, senders = scheme_of(model), topology_of(model.graph).source
        structure = Structure.of(scheme, dynamics, possible)
        automaton = Automaton.of(structure, Extras())
        states, moves = automaton.states, automaton.moves
        self.first = int(automaton.infections["after"][0])
        self.is_infectious = np.isin(scheme.compartments, scheme.infectious)[states["compartment"]]
        self.column = automaton.column[0, states["role"]]
        is_susceptible = (states["compartment"] == 0) | (states["last_infection"] > 0)
        moves = moves[(moves["phase"] == ORDINARY) & ~is_susceptible[moves["before"]]]
        may_transmit = _leading_to(self.column >= 0, moves)
        self.is_endless = not _leading_to(~may_transmit, moves).all()
        self._moves: dict[int, list[tuple[int, Any]]] = defaultdict(list)
        self._edges, cells = len(senders), dynamics.chances
        for move in moves[may_transmit[moves["after"]]]:
            chance: Any = 1.0
            for trial in automaton.trials[move["first_trial"] : move["last_trial"]]:
                own = cells[trial["cell"] + senders[:, None] if trial["stride"] else trial["cell"]]
                chance = chance * (own if trial["succeeds"] else 1 - own)
            self._moves[int(move["before"])].append((int(move["after"]), chance))

    def step(self, chances: _ByState) -> _ByState:
        """Those one step later, without the states that are negligible or can no longer transmit."""
        later: _ByState = defaultdict(float)
        for state, chance in chances.items():
            for after, own in self._moves[state]:
                later[after] = later[after] + chance * own
        return {state: chance for state, chance in later.items() if np.max(chance) >= _NEGLIGIBLE}

    def matrix(self, starts: Iterable[int]) -> tuple[list[int], np.ndarray]:
        """The states that those can reach, and the chances `[E, 1, from, to]` of a step between them."""
        states = list(starts)
        for state in states:
            states += [after for after in dict(self._moves[state]) if after not in states]
        chances = np.zeros((self._edges, 1, len(states), len(states)))
        for place, state in enumerate(states):
            for after, own in self._moves[state]:
                chances[..., place, states.index(after)] += own
        return states, chances

    def first_infectious(self) -> tuple[_ByState, _ByState]:
        """The chance that each state is the first infectious one, and the mean time to it, counting the others as 0."""
        chances: _ByState = defaultdict(float)
        times: _ByState = defaultdict(float)
        latent: _ByState = {self.first: 1.0}
        for time in range(MAX_HORIZON):
            for state in [state for state in latent if self.is_infectious[state]]:
                chance = latent.pop(state)
                chances[state], times[state] = chances[state] + chance, times[state] + time * chance
            if not (latent := self.step(latent)):
                return chances, times
        raise InputError(f"some cases are still latent after {MAX_HORIZON:,} steps; use longer steps")


def _leading_to(is_goal: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The mask of the states from which the moves can reach a goal, or that are one."""
    leads = is_goal.copy()
    while not leads[sooner := moves["before"][leads[moves["after"]]]].all():
        leads[sooner] = True
    return leads


def _in_steps(model: Process, hazard: np.ndarray, horizon: float | None) -> Transmissions:
    episode = _Episode(model, dynamics_of(model), hazard.max(axis=0) > 0)
    if horizon is None and episode.is_endless:
        raise _tries_for_ever(model)
    hazard_at, period = _hazards(model, hazard)
    last_age = max(hazard.shape[2], len(episode.column)) if horizon is None else steps(horizon)
    chance, time = np.zeros((2, *hazard.shape[:2], len(onsets_of(model, hazard.shape[2]))))
    shares, latencies = episode.first_infectious()
    for first, share in shares.items():
        trying: _ByState = {first: 1.0}  # the chance of each state, and that the edge has not transmitted
        for age in range(1, last_age + 1):
            for state in [state for state in trying if episode.column[state] >= 0]:
                own = hazard_at(age, episode.column[state])
                transmits, trying[state] = trying[state] * own, trying[state] * (1 - own)
                chance += share * transmits
                time += (latencies[first] + share * age) * transmits
            if not (trying := episode.step(trying)):
                break
        if trying and horizon is None:
            transmits, waits = _for_ever_after(episode, trying, hazard_at, range(last_age + 1, last_age + period + 1))
            chance += share * transmits
            time += (latencies[first] + share * last_age) * transmits + share * waits
    return Transmissions(chance.mean(axis=2), time.mean(axis=2))


def _for_ever_after(
    episode: _Episode, trying: _ByState, hazard_at: Callable[[int, int], np.ndarray], ages: range
) -> tuple[np.ndarray, np.ndarray]:
    """The chance of transmitting at these `ages` or later, and the mean wait for that, given that their hazards repeat.

    Over one period of `P` steps, let `M` be the chances of going from state to state without transmitting, `b` those of
    transmitting, and `c` those times the step. With `v` the chances of `trying`, and `G = (I - M)^-1`, the answers are

        v G b        v G (c + P M G b)
    """
    states, moves = episode.matrix(trying)
    columns, identity = episode.column[states], np.eye(len(states))
    onward, transmits, waits = identity, 0.0, 0.0  # M, b and c so far
    for step, age in enumerate(ages, 1):
        hazard = np.stack([hazard_at(age, column) * (column >= 0) for column in columns], axis=-1)[..., None]
        transmits = transmits + onward @ hazard
        waits = waits + step * onward @ hazard
        onward = onward @ ((1 - hazard) * moves)
    visits = np.linalg.inv((1 + _ROUNDING) * identity - onward)
    start = np.stack(np.broadcast_arrays(*(trying.get(state, 0.0) for state in states)), axis=-1)[..., None, :]
    total = visits @ transmits
    return (start @ total)[..., 0, 0], (start @ visits @ (waits + len(ages) * onward @ total))[..., 0, 0]


def _hazards(model: Process, hazard: np.ndarray) -> tuple[Callable[[int, int], np.ndarray], int]:
    """From an age and a column of the hazard to `[C, E, onsets]`, and the period of that after the hazard's last row.

    A calendar repeats from step 1.
    """
    rows, onsets = hazard.shape[2], onsets_of(model, hazard.shape[2])
    tries = None if model.calendar is None else model.calendar.to_dense(model.calendar.num_steps).numpy()

    def at(age: int, column: int) -> np.ndarray:
        own = hazard[..., column][..., np.minimum(onsets + age, rows) - 1]
        return own if tries is None else -np.expm1(special.xlog1py(tries[:, (onsets + age - 1) % tries.shape[1]], -own))

    return at, 1 if tries is None else tries.shape[1]


def _in_continuous_time(model: Process, hazard: np.ndarray, horizon: float | None) -> Transmissions:
    recovery = dynamics_of(model).arrays()[2]
    if hazard.shape[2] > 1:
        raise Unsuited("these rates vary in time, so they have no one reproduction number; use whole steps")
    if horizon is None and not len(recovery):
        raise _tries_for_ever(model)
    rate = hazard[..., 0, 0]
    leaves = (rate + (recovery[topology_of(model.graph).source] if len(recovery) else 0)).clip(min=1e-150)
    spent = leaves * (np.inf if horizon is None else real("horizon", horizon, strict=True))
    return Transmissions(rate / leaves * special.gammainc(1, spent), rate / leaves**2 * special.gammainc(2, spent))


def _tries_for_ever(model: Process) -> InputError:
    return InputError(
        f"nodes of {type(model).__name__} try for ever, so every edge transmits in the end; give horizon="
    )
