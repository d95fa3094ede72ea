"""Belief propagation on components, by a kernel."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from dmptorch.data.wiring import pointers
from dmptorch.inference.components.base import ComponentEngine, runs_of
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.wavefronts import wavefronts
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.automata import propagation
from dmptorch.kernels.automata.arrivals import OUTCOMES, Workspace
from dmptorch.kernels.automata.courses import Tree
from dmptorch.kernels.automata.propagation import Messages, Sweeps
from dmptorch.kernels.automata.tables import Layout, Process
from dmptorch.kernels.automata.tally import FINDINGS, UNSETTLED, Tally
from dmptorch.kernels.beliefs import Convergence
from dmptorch.kernels.jit import in_threads, usable_threads

LARGE = 5e5
"""Operations in a sweep of one component, from which its messages settle slowly, and are kept for the next call."""

_MOST_CELLS = 5e7  # an item's ports times its branches, at about 100 bytes each
_MOST_KEPT = 2**29  # bytes of messages
_DAMPED_FROM = 8, 2  # sweeps, in a small component and in a large one; messages that still move then mostly oscillate
_TOLERANCE_IF_LARGE = (1e-5, 1e-3)  # the least and the most; loops err by more, and many small changes add up
# On short loops a large component's messages may circle for ever. Their mean is then better than their last.
_LOOKS = range(24, 60, 3)  # the sweeps after which they count towards it
_ROUGH_LOOKS = range(4, 10, 2)  # likewise in a fit, which goes on from its last messages
_COLD_START = 10  # further sweeps, if it has none


def propagation_costs(components: Components) -> np.ndarray:
    """Of a sweep of each component. They are infinite where a node's paths have too many forms to list.

    That is so with reinfection, stays or immunity from the start.
    """
    setting, summaries = components.setting, components.summaries
    scheme = setting.structure.scheme
    if not scheme.is_infected_once or components.automaton.extras.immune is not None:
        return np.full(len(components), np.inf)
    branches, courses, passes = summaries["branches"], summaries["courses"], components.degree + 1
    costs = passes * (branches + courses * (1 + len(scheme.thresholds)) + 2 * components.items["end"] + 10)
    if scheme.stifles:
        neighbour = components.tables.ports["neighbour"]
        times = components.items["latest"] - components.items["earliest"] + 1
        pairs = times * np.bincount(components.owner, np.append(times, 0)[neighbour], len(times))
        costs += pairs * components.items["end"]
    return components.total(np.where((passes * branches <= _MOST_CELLS) & ~components.has_stay, costs, np.inf))


class BeliefPropagation(ComponentEngine):
    """It lists only the courses that a node's own evidence allows, and is exact on a component that is a tree."""

    def __init__(self, components: Components, chosen: np.ndarray, convergence: Convergence) -> None:
        super().__init__(components, chosen)
        self.convergence = convergence
        self._kept: dict[int, Messages] = {}

    def settling(self, convergence: Convergence) -> BeliefPropagation:
        other = copy.copy(self)
        other.convergence = convergence
        return other

    @cached_property
    def costs(self) -> np.ndarray:
        return propagation_costs(self.components)

    @property
    def bytes_needed(self) -> int:
        return 8 * OUTCOMES * int(self._needs["entries"][self.chosen].max(initial=0))

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        process = self.components.process(dynamics.chances)._replace(leak=query.leak)
        history = self.components.histories(1)[0]

        def solve(chosen: np.ndarray, weights: np.ndarray, tally: Tally, findings: np.ndarray) -> None:
            call = _Call(self, process, chosen, tally, history, history[None][:0], np.uint64(0))
            self._run(call, weights, query.counts or query.states, findings)

        return self.summed(dynamics, query, solve)

    def draw(self, dynamics: Dynamics, histories: np.ndarray, key: np.uint64) -> None:
        """Draw its components' paths in each of the `histories`. On loops they are rough, and may be impossible."""
        process, history = self.components.process(dynamics.chances), self.components.histories(1)[0]

        def work(run: slice) -> None:
            chosen = self.chosen[run]
            call = _Call(self, process, chosen, self.blank_tally(0, Query()), history, histories, key)
            self._run(call, np.ones(len(chosen)), False, np.zeros((len(chosen), FINDINGS)))

        list(in_threads(work, runs_of(self.costs[self.chosen])))

    def _run(self, call: _Call, weights: np.ndarray, counts: bool, findings: np.ndarray) -> None:
        """The small components go together. Each large one goes alone, a sweep at a time and on all threads."""
        tolerance, most, _ = self.convergence
        is_large = (self.costs[call.chosen] >= LARGE) & (self.components.loop_density[call.chosen] > 0)
        if len(small := np.flatnonzero(~is_large)):
            own, share = findings[small], float(not len(call.draws))
            sweeps = Sweeps(0, most, tolerance, _DAMPED_FROM[0], share, counts)
            call(small, weights, self.messages_for(call.chosen[small], len(call.draws) > 0), sweeps, own, ends=True)
            findings[small] = own
        for place in np.flatnonzero(is_large).tolist():
            self._run_large(call, place, weights, counts, findings[place : place + 1])

    def _run_large(self, call: _Call, place: int, weights: np.ndarray, counts: bool, findings: np.ndarray) -> None:
        tolerance, _, is_strict = self.convergence
        tolerance = _TOLERANCE_IF_LARGE[1] if is_strict else float(np.clip(tolerance / 100, *_TOLERANCE_IF_LARGE))
        number, places, is_drawing = int(call.chosen[place]), np.array([place]), len(call.draws) > 0
        keeps = not is_strict and not is_drawing and self._bytes_of_large <= _MOST_KEPT
        first = int(keeps and number in self._kept)
        messages = self._kept[number] if first else self.messages_for(call.chosen[places], is_drawing)
        if keeps:
            self._kept[number] = messages
        is_precise = is_strict or tolerance == _TOLERANCE_IF_LARGE[0]
        looks = _LOOKS if is_precise else [look + _COLD_START * (not first) for look in _ROUGH_LOOKS]
        left, sweeps = 1.0, Sweeps(first, first, tolerance, _DAMPED_FROM[1], 0.0, False)
        call(places, weights, messages, sweeps, findings)
        threads = _Threads(call, number, messages)
        for sweep in range(first, looks[-1]):
            sweeps = sweeps._replace(first=sweep, last=sweep)  # a call with these only tells whether messages move
            threads.sweep(sweeps)
            call(places, weights, messages, sweeps, findings, resumes=True)
            is_settled = not findings[0, UNSETTLED]
            if is_settled or sweep + 1 in looks:
                share = 0.0 if is_drawing else left if is_settled else 1 / len(looks)
                conclusion = sweeps._replace(share=share, counts=counts)
                call(places, weights, messages, conclusion, findings, resumes=True, ends=True)
                findings[0, UNSETTLED], left = not is_settled, left - share
                if is_settled or is_drawing:
                    return

    @cached_property
    def _message_ptr(self) -> np.ndarray:
        """As in `Messages`."""
        items, ports = self.components.items, self.components.tables.ports
        width = items["end"][self.components.owner].astype(np.int64) + 1
        if self.setting.structure.scheme.stifles:
            width *= (items["latest"] - items["earliest"] + 1)[ports["neighbour"]]
        return pointers(width * (ports["neighbour"] >= 0))

    @cached_property
    def _needs(self) -> dict[str, np.ndarray]:
        """The room that each component takes."""
        components, items, ptr = self.components, self.components.items, self._message_ptr
        needs = {name: components.largest(components.summaries[name]) for name in ("branches", "courses", "arcs")}
        times = items["latest"] - items["earliest"] + 1 if self.setting.structure.scheme.stifles else 1
        needs["widest"] = components.largest(times * (items["end"] + 1))
        needs["ports"] = components.total(items["last_port"] - items["first_port"])
        return needs | {"entries": components.total(ptr[items["last_port"]] - ptr[items["first_port"]])}

    @cached_property
    def _bytes_of_large(self) -> float:
        return 8 * OUTCOMES * float(self._needs["entries"][self.chosen[self.costs[self.chosen] >= LARGE]].sum())

    def most(self, need: str, chosen: np.ndarray) -> int:
        return int(self._needs[need][chosen].max(initial=1))

    def messages_for(self, chosen: np.ndarray, is_drawing: bool) -> Messages:
        entries, widest = self.most("entries", chosen), self.most("widest", chosen)
        return Messages(
            ptr=self._message_ptr,
            values=np.zeros((OUTCOMES, entries)),
            settled=np.zeros((OUTCOMES, entries * is_drawing)),
            pending=np.zeros(self.most("ports", chosen)),
            new=np.zeros((OUTCOMES, widest)),
            reply=np.zeros((OUTCOMES, widest)),
        )


class _Call:
    """The kernel, with one thread's scratch for some components."""

    def __init__(
        self,
        engine: BeliefPropagation,
        process: Process,
        chosen: np.ndarray,
        tally: Tally,
        history: np.ndarray,
        draws: np.ndarray,
        key: np.uint64,
    ) -> None:
        self.engine, self.chosen, self.draws = engine, chosen, draws
        self._process, self._tally, self._history, self._key = process, tally, history, key
        self._given = self.with_scratch(chosen)
        self._is_tree = engine.components.loop_density[chosen] == 0

    def with_scratch(self, chosen: np.ndarray) -> tuple[Process, Layout, Workspace, Tally, Tree]:
        """The kernels' first arguments, with new scratch for some components."""
        branches, courses, arcs = (self.engine.most(need, chosen) for need in ("branches", "courses", "arcs"))
        work = self.engine.workspace(self._process, chosen, courses)
        tree = Tree.of(branches, courses, arcs, len(work.scale), self._history.shape[1])
        return self._process, self.engine.components.tables, work, self._tally, tree

    def __call__(
        self,
        places: np.ndarray,
        weights: np.ndarray,
        messages: Messages,
        sweeps: Sweeps,
        findings: np.ndarray,
        resumes: bool = False,
        ends: bool = False,
    ) -> None:
        """On the components at those `places`. Histories are drawn only by a call that `ends` their sweeps."""
        own = self.chosen[places], weights[places], self._is_tree[places]
        draws = self.draws if ends else self.draws[:0]
        propagation.propagate(*self._given, messages, *own, self._history, sweeps, resumes, self._key, draws, findings)


class _Threads:
    """Sweeps of one large component. Each thread has its own scratch."""

    def __init__(self, call: _Call, number: int, messages: Messages) -> None:
        self.number = number
        self.stages = wavefronts(call.engine.components, number, call.engine.costs[number], usable_threads())
        self.given = [
            (
                *call.with_scratch(np.array([number])),
                messages._replace(new=np.zeros_like(messages.new), reply=np.zeros_like(messages.reply)),
            )
            for _ in range(max(map(len, self.stages)))
        ]

    def sweep(self, sweeps: Sweeps) -> None:
        """The first of them."""

        def work(share: tuple[int, np.ndarray]) -> None:
            thread, items = share
            propagation.update(*self.given[thread], self.number, items, sweeps)

        for stage in self.stages if sweeps.first % 2 else reversed(self.stages):
            list(in_threads(work, enumerate(stage)))
