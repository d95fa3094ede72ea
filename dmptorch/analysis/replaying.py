"""Histories from the posterior, continued past their end and replayed under a change."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmptorch.analysis.clocks import first_future_steps
from dmptorch.analysis.fitted import drawn_models, hidden_sources_of, model_of, own_effects
from dmptorch.analysis.interventions import Intervention
from dmptorch.analysis.outbreak import Outbreaks, blocks_of
from dmptorch.data.cascades import Cascades
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import ConvergenceWarning, FitWarning, InputError, Unsuited, whole
from dmptorch.data.graph import topology_of
from dmptorch.data.memory import check_memory
from dmptorch.data.observations.rows import keys_of
from dmptorch.data.sources import HiddenSources
from dmptorch.data.wiring import Wiring, pointers
from dmptorch.fitting.result import Result
from dmptorch.inference.automaton import Automaton, Extras
from dmptorch.inference.components.items import find
from dmptorch.inference.components.one_source import has_unseen_source
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.kernels.automata import replay, tables
from dmptorch.kernels.automata.arrivals import Workspace
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.random import Stream, key
from dmptorch.models.base import aligned, calendar_cautions, check_step, dynamics_of
from dmptorch.models.occasions import conditioned, depends_on_occasion
from dmptorch.models.process import Process

_WORK = 5e7  # steps of nodes and of edges, over all the draws: some seconds
_DRAWS = (40, 2000)  # the fewest and the most. Between the extremes of 40 lie 95% of all on average
_MOST_MODELS = 200  # draws of a fit's parameters


class Replayed(NamedTuple):
    """Some draws of some cascades. Steps count from `lead` steps before time 0."""

    cascades: np.ndarray
    draws: slice
    activation: np.ndarray  # [cascades, draws, replays, N], as in `replay.Outcome`
    infector: np.ndarray  # [cascades, draws, N, steps], likewise
    lead: int


class Replays:
    """Iterating gives `Replayed` parts that cover each cascade in each draw. A draw has one set of parameters.

    Args:
        beyond: the steps by which each history goes on.
        intervention: for a second replay. Without one, the first gives its infectors.
        draws: about how many; by default as many as are affordable.

    Attributes:
        now: `[M, N]`, the first step of each node that has not happened yet. Histories are drawn to their cascade's
            end all the same.
        notes: which are complete once the iteration is.
    """

    def __init__(
        self,
        fitted: Process | Result,
        cascades: Cascades,
        beyond: int,
        intervention: Intervention | None,
        hidden_sources: HiddenSources,
        seed: int,
        draws: int | None = None,
    ) -> None:
        self.mean = mean = model_of(fitted)
        self.data = data = checked_cascades(mean, cascades)
        self.now = first_future_steps(data)
        self.beyond, self.intervention, self.seed = beyond, intervention, seed
        self.hidden_sources = hidden_sources_of(fitted, data, hidden_sources)
        work = float((data.events.end + beyond).sum()) * (mean.graph.num_nodes + mean.graph.num_edges)
        draws = int(np.clip(_WORK / work, *_DRAWS)) if draws is None else whole("draws", draws, _DRAWS[0], 100_000)
        self.models, self.notes = drawn_models(fitted, min(draws, _MOST_MODELS), seed)
        self.each = round(draws / len(self.models))
        for caution in calendar_cautions(mean, data.starts, data.events.end + beyond):
            self._caution(caution, FitWarning)

    def __len__(self) -> int:
        return len(self.models) * self.each

    def __iter__(self) -> Iterator[Replayed]:
        data, is_settled = self.data, True
        one_by_one = has_unseen_source(data, self.hidden_sources) or depends_on_occasion(self.mean)
        for rows, block in blocks_of(data, self.each * (data.horizon + self.beyond), one_by_one):
            outbreaks, effort = None, len(rows) / len(data) / len(self.models)
            for number, effect in enumerate(own_effects(self.mean, block, self.hidden_sources, len(self.models))):
                seed = int(key(self.seed, Stream.REPLAY, number, int(rows[0])) >> np.uint64(1))
                model, changed = self._on_occasion(self.models[number], block, effect)
                outbreaks = Outbreaks(model, block, self.hidden_sources, seed, effort, like=outbreaks)
                found = self._replay(outbreaks, dynamics_of(changed), self.now[rows], seed)
                activation, infector = (each.reshape(len(rows), self.each, *each.shape[1:]) for each in found)
                draws = slice(number * self.each, (number + 1) * self.each)
                yield Replayed(rows, draws, activation, infector, outbreaks.setting.evidence.lead)
                self.notes += outbreaks.notes
                is_settled &= outbreaks.is_settled
        if not is_settled:
            self._caution("the draws of what happened did not settle, so the answer is rough", ConvergenceWarning)
        self.notes = [*dict.fromkeys(self.notes), f"the intervals are over {len(self):,} histories of each cascade"]

    def _caution(self, message: str, category: type[Warning]) -> None:
        self.notes.append(message)
        warnings.warn(message, category, stacklevel=5)

    def _on_occasion(self, model: Process, block: Dataset, effect: float) -> tuple[Process, Process]:
        """As it is, and with the covariates of the intervention. Without one, the background's last row may last."""
        if self.intervention is None:
            return (conditioned(model, block, effect),) * 2
        changed = self.intervention.with_covariates(model)
        return conditioned(model, block, effect, self.beyond), conditioned(changed, block, effect, self.beyond)

    def _replay(self, outbreaks: Outbreaks, changed: Dynamics, now: np.ndarray, seed: int) -> replay.Outcome:
        setting, change = outbreaks.setting, self.intervention
        structure, evidence, wiring = setting.structure, setting.evidence, topology_of(self.mean.graph).wiring
        steps, nodes = int(evidence.ends.max()) + self.beyond, evidence.data.num_nodes
        check_memory(40 * nodes * steps, f"a history of {nodes:,} nodes in {steps:,} steps", "use longer steps")
        drawn = outbreaks.draft.components.automaton.extras
        extras = Extras(ages=steps if structure.scheme.thresholds else 1, absences=drawn.absences, immune=drawn.immune)
        automaton = Automaton.of(structure, extras)
        histories = self._histories(outbreaks, automaton, now, steps, seed)

        def process_of(dynamics: Dynamics) -> tables.Process:
            """A change may give a try a chance in steps where it had none, so all steps count as possible."""
            possible = np.broadcast_to(np.any(structure.possible, axis=1, keepdims=True), dynamics.hazard.shape)
            own = replace(structure, possible=possible)
            return Automaton.of(own, extras).process(own, dynamics.chances, evidence.lead, evidence.background_from)

        dynamics = outbreaks.dynamics
        if change is not None:
            changed = change.scaled(changed, dynamics, structure.scheme, int(histories.switch[0, 0]))
        processes = process_of(dynamics), process_of(changed)
        isolation = _isolation(automaton, structure, drawn.onset, None if change is None else change.isolate)
        count = len(histories.end)
        outcome = replay.Outcome(
            np.full((count, 1 if change is None else 2, nodes), -1, dtype=np.int32),
            np.full((count, nodes * (change is None), steps), replay.NO_CASE, dtype=np.int32),
        )
        none = np.zeros(0, dtype=np.int64)
        removed = none if change is None else change.removed_edges(structure.scheme)

        def work(share: tuple[int, int]) -> None:
            layouts = _layout(wiring, none), _layout(wiring, removed)
            degree = int(np.diff(wiring.ptr).max()) * bool(structure.scheme.thresholds)
            scratch = Workspace.of(processes[0], degree, 1), replay.Scratch.of(nodes, steps)
            replay.replay(*processes, *layouts, isolation, histories, *scratch, key(seed), *share, outcome)

        list(in_threads(work, shares(count, steps * (nodes + len(wiring.twin)))))
        return outcome

    def _histories(
        self, outbreaks: Outbreaks, automaton: Automaton, now: np.ndarray, steps: int, seed: int
    ) -> replay.Histories:
        data, lead, count = outbreaks.data, outbreaks.setting.evidence.lead, self.each
        paths = outbreaks.draw(count, seed, with_lead=True)
        number = paths.cascade * count + paths.history
        order, ends = np.lexsort((paths.node, number)), np.repeat(data.events.end + lead, count).astype(np.int64)
        number, node = number[order], paths.node[order]
        compartment, cause = np.zeros((2, len(order), steps), dtype=np.int8)
        watched = paths.compartment.shape[1]
        is_watched = np.arange(watched) < ends[number, None]
        compartment[:, :watched], cause[:, :watched] = paths.compartment[order], paths.cause[order] * is_watched

        visits = outbreaks.visits(count, data.events.end, data.events.end + self.beyond, seed)
        cells = find(keys_of(number, node), keys_of(visits.cascade, visits.node)), visits.step + lead
        absent = len(automaton.scheme.compartments)
        compartment[cells] = visits.compartment
        cause[cells] = np.where(np.isin(visits.compartment, (0, absent)), replay.PLACED, replay.SOURCE)

        start = None if self.intervention is None else self.intervention.start
        switch = (now if start is None else np.full(now.shape, start)).astype(np.int64, order="C")
        switch[switch > 0] += lead  # a change from time 0 holds before the first record too
        on_calendar = data.starts.times if data.starts and self.mean.calendar else np.zeros(len(data))
        return replay.Histories(
            ptr=pointers(np.bincount(number, minlength=len(ends))),
            node=node,
            compartment=compartment,
            cause=cause,
            end=ends,
            stop=ends + self.beyond,
            cascade=np.repeat(np.arange(len(data)), count),
            start=on_calendar.astype(np.int64),
            switch=switch,
            placed=automaton.state_of(np.arange(absent + 1)[:, None], np.ones(1, np.int64), np.array([[0, 1]])),
        )


def checked_cascades(model: Process, cascades: Cascades) -> Dataset:
    data = aligned(model, cascades)
    check_step(model, data)
    if model.continuous:
        raise Unsuited(
            f"histories of {type(model).__name__} cannot be drawn, as they need whole steps; bin the times, and use a "
            "model such as dt.SI or dt.SIR"
        )
    if not len(data):
        raise InputError("there are no cascades; give at least one")
    return data


def _isolation(automaton: Automaton, structure: Structure, onset: str | None, delay: int | None) -> replay.Isolation:
    names = () if delay is None else structure.scheme.infectious if onset is None else (onset,)
    begins = np.append(np.isin(structure.scheme.compartments, names), False)[automaton.states["compartment"]]
    return replay.Isolation(begins, delay or 0)


def _layout(wiring: Wiring, removed: np.ndarray) -> tables.Layout:
    """Of all the nodes, without some edges."""
    items, ports = np.zeros(len(wiring.ptr) - 1, tables.ITEM), np.zeros(len(wiring.twin), tables.PORT)
    items["node"], items["first_port"], items["first_escape"] = np.arange(len(items)), wiring.ptr[:-1], wiring.ptr[1:]
    ports["neighbour"] = wiring.neighbor
    ports["incoming"] = np.where(np.isin(wiring.incoming, removed), -1, wiring.incoming)
    nothing = np.zeros(0, dtype=np.int64)
    return tables.Layout(nothing, items, ports, nothing, np.zeros(0, tables.VERTEX), np.zeros(0, tables.ARC))
