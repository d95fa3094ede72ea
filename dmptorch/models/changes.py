"""Running the simulator from a given present, and reading the changes of compartment that it gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.contacts import Starts
from dmptorch.data.events import Events
from dmptorch.data.graph import topology_of
from dmptorch.data.observations.spells import Spells
from dmptorch.data.wiring import Wiring, pointers
from dmptorch.inference.automaton import Automaton, Extras
from dmptorch.inference.dynamics import Structure
from dmptorch.inference.scheme import Scheme
from dmptorch.kernels import continuous_simulation, random, simulation
from dmptorch.kernels.automata import tables
from dmptorch.kernels.automata.arrivals import Workspace
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.random import Stream
from dmptorch.kernels.simulation import Agenda, Begun
from dmptorch.models.base import BaseProcess, dynamics_of, scheme_of

_CHANGES_AT_ONCE = 1 << 20  # a few megabytes for each thread
_CASCADE_COST = 50  # of a typical one, in the units of `shares`

NOT_ACTIVATED = -1
"""In `Present.time`."""


class Present(NamedTuple):
    """The nodes of some cascades that have activated, were immune or have stays. The rest are in the first state."""

    cascade: np.ndarray
    node: np.ndarray
    time: np.ndarray  # of its activation
    compartment: np.ndarray  # one past the last if it is absent
    age: np.ndarray

    def take(self, rows: np.ndarray) -> Present:
        return Present(*(column[rows] for column in self))


class Visits(NamedTuple):
    """The later steps in which nodes of the `Present` enter or leave, in the order of their cascades."""

    cascade: np.ndarray
    node: np.ndarray
    step: np.ndarray
    compartment: np.ndarray  # that it then takes; one past the last if it leaves


NO_VISITS = Visits(*np.zeros((4, 0), dtype=np.int64))


@dataclass(frozen=True, eq=False)
class Changes:
    """Of the nodes' compartments, in the order of the cascades and then of time.

    A node of the `Present` has one change, from the first compartment at the time of its activation.
    """

    scheme: Scheme
    ptr: np.ndarray
    node: np.ndarray
    time: np.ndarray
    before: np.ndarray
    after: np.ndarray
    activates: np.ndarray
    horizon: Any

    @property
    def cascade(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.ptr) - 1), np.diff(self.ptr))

    def is_in(self, names: tuple[str, ...]) -> np.ndarray:
        """The mask of those compartments, with a last entry for being absent."""
        return np.append(np.isin(self.scheme.compartments, names), False)

    def enters(self, names: tuple[str, ...]) -> np.ndarray:
        """The mask of the changes into one of those compartments, from outside them."""
        return self.is_in(names)[self.after] & ~self.is_in(names)[self.before]

    def events(self, mask: np.ndarray) -> Events:
        events = Events(
            self.ptr, self.node, self.time, self.time, np.full(len(self.ptr) - 1, self.horizon, self.time.dtype)
        )
        return events if mask.all() else events.where(mask)

    def spells(self) -> Spells:
        cascade = self.cascade
        order = np.lexsort((self.node, cascade))
        cascade, node, first = cascade[order], self.node[order], self.time[order]
        goes_on = (np.diff(cascade, append=-1) == 0) & (np.diff(node, append=-1) == 0)
        last = np.where(goes_on, np.roll(first, -1), self.horizon) - 1
        return Spells.collect(
            len(self.ptr) - 1, cascade, node, first, last, np.array(self.scheme.compartments)[self.after[order]]
        )


def source_compartments(scheme: Scheme, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw those in which so many sources begin."""
    numbers = [scheme.compartments.index(name) for name, _ in scheme.sources]
    if len(numbers) == 1:
        return np.full(count, numbers[0])
    return rng.choice(numbers, count, p=[share for _, share in scheme.sources])


def simulate_changes(
    model: BaseProcess,
    present: Present,
    now: np.ndarray,
    horizon: Any,
    seed: int,
    starts: Starts | None,
    visits: Visits = NO_VISITS,
    immune: str | None = None,
) -> Changes:
    """Simulate each cascade from its step `now` on. In continuous time, the present is time 0.

    Args:
        immune: the compartment in which nodes may have begun without activating.
    """
    scheme, dynamics, wiring = scheme_of(model), dynamics_of(model), topology_of(model.graph).wiring
    present, key = present.take(np.argsort(present.cascade, kind="stable")), random.key(seed, Stream.SPREAD)
    begun = Begun(
        ptr=pointers(np.bincount(present.cascade, minlength=len(now))),
        node=present.node.astype(np.int32),
        time=present.time.astype(np.int32),
        state=present.compartment.astype(np.int32),
        now=now.astype(np.int64),
        start=np.zeros(len(now), dtype=np.int64) if starts is None else starts.times.astype(np.int64),
    )
    if model.continuous:
        return _in_continuous_time(scheme, wiring, continuous_simulation.Rates(*dynamics.arrays()), begun, horizon, key)
    structure = Structure.of(scheme, dynamics, (dynamics.hazard > 0).numpy(force=True))
    absent = len(scheme.compartments)
    is_away_or_back = np.isin(present.compartment, (absent, 0))
    extras = Extras(
        absences=bool(len(visits.node) or is_away_or_back.any()), immune=None if immune is None else (immune, 0.0)
    )
    automaton = Automaton.of(structure, extras)
    state = automaton.state_of(present.compartment, present.age, present.time == NOT_ACTIVATED)
    process = automaton.process(structure, dynamics.cells.double().numpy(force=True))
    if (visits.compartment < absent).any():  # whatever its state, a node may leave and come back susceptible
        process = process._replace(states=process.states.copy())
        process.states["is_at_risk"] = True
    stays_naive = np.isin(visits.compartment, (0, absent))
    visited = automaton.state_of(visits.compartment[:, None], np.ones(1, np.int64), np.outer(stays_naive, [0, 1]))
    listed = simulation.Visits(
        ptr=pointers(np.bincount(visits.cascade, minlength=len(now))),
        node=visits.node.astype(np.int32),
        step=visits.step.astype(np.int32),
        state=visited.astype(np.int32),
    )
    begun = begun._replace(state=state.astype(np.int32))
    sizes, (node, time, before, after) = _in_steps(process, wiring, begun, listed, horizon, key)
    compartment, is_naive = automaton.states["compartment"].astype(np.int16), automaton.states["is_naive"] > 0
    activates = is_naive[before] & ~is_naive[after]
    return Changes(scheme, pointers(sizes), node, time, compartment[before], compartment[after], activates, horizon)


def _in_steps(
    process: tables.Process, wiring: Wiring, begun: Begun, visits: simulation.Visits, horizon: int, key: np.uint64
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The number of changes in each cascade, and the rows of `Agenda.changes`."""
    sizes, nodes = np.empty(len(begun.now), dtype=np.int64), len(wiring.ptr) - 1
    degree = int(np.diff(wiring.ptr).max(initial=0)) if process.levels > 1 else 0

    def work(share: tuple[int, int]) -> list[np.ndarray]:
        (low, high), found, room = share, [], 1
        while low < high:
            changes = room * (min(_CHANGES_AT_ONCE, (high - low) * nodes) + 4 * nodes)
            agenda = Agenda.of(wiring, horizon, room * (len(wiring.twin) + 3 * nodes), changes)
            scratch = Workspace.of(process, degree, 1), agenda
            done = simulation.spread(
                process, wiring, *scratch, begun, visits, np.zeros(1, tables.ITEM), low, key, sizes[low:high]
            )
            found.append(agenda.changes[:, : sizes[low : low + done].sum()].copy())
            low += done
            room *= 1 if done > 1 else 2
        return found

    parts = [part for found in in_threads(work, shares(len(sizes), _CASCADE_COST)) for part in found]
    return sizes, [np.concatenate([part[row] for part in parts]) for row in range(4)]


def _in_continuous_time(
    scheme: Scheme, wiring: Wiring, rates: continuous_simulation.Rates, begun: Begun, horizon: float, key: np.uint64
) -> Changes:
    sizes, nodes = np.empty(len(begun.now), dtype=np.int64), len(wiring.ptr) - 1

    def work(share: tuple[int, int]) -> list[np.ndarray]:
        (low, high), found = share, []
        while low < high:
            out = np.empty((3, min(_CHANGES_AT_ONCE, (high - low) * nodes) + nodes))
            done = continuous_simulation.spread(wiring, rates, begun, low, horizon, key, out, sizes[low:high])
            found.append(out[:, : sizes[low : low + done].sum()].copy())
            low += done
        return found

    out = np.hstack([part for found in in_threads(work, shares(len(sizes), _CASCADE_COST)) for part in found])
    row, before = np.nonzero(horizon > out[1:].T)  # each node's activation, and then any recovery
    ptr = np.searchsorted(row, pointers(sizes))
    return Changes(
        scheme, ptr, out[0, row].astype(np.int32), out[1 + before, row], before, before + 1, before == 0, horizon
    )
