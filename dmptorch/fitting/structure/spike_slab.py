"""The posterior over which edges exist. The share of edges and the spread of their couplings are learned too."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage, sparse, special

from dmptorch.data.events import Events
from dmptorch.data.graph import Graph, topology_of
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.engines.gibbs import Gibbs
from dmptorch.inference.engines.trials import pool_trials
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.posterior import Query
from dmptorch.kernels import selection
from dmptorch.kernels.selection import Causes, Slab
from dmptorch.models.base import dynamics_of, structure_of
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process

_CELLS = 14  # of the slab, each about one unit of the logit wide
_SMOOTHING = 0.5  # cells, over which the slab's counts are spread
_CELL_PRIOR = 0.3  # couplings that each cell of the slab starts with
_WARM_UP = 12  # draws
_WARM_START = -0.5  # the logit of the known edges in those
_FAINTEST = 2.0  # transmissions that the weakest edge would show in a typical candidate's trials
_STRONGEST = 5.0  # the logit of 0.993
_FEWEST_TRIALS = 20.0  # that a typical candidate is taken to have


class Sampler:
    """One chain over the candidates' couplings, each node's background and any unknown times.

    Args:
        model: on the graph of all candidates, with a background for each node.
        certain: `[E]`, the edges that are known to exist.
        num_pairs: how many edges there might have been before screening.
    """

    def __init__(self, model: Process, evidence: Evidence, certain: np.ndarray, num_pairs: int, seed: int) -> None:
        assert isinstance(model.couplings, Bounded)
        self.model = model
        self.evidence = evidence
        self.rng = np.random.default_rng(seed)
        data = evidence.data
        self.size = size = len(model.couplings.raw)
        self.owner = model.couplings.spread(torch.arange(size)).numpy()
        is_certain = np.bincount(self.owner, certain, size) > 0
        self.certain = np.flatnonzero(is_certain)
        self.open = np.flatnonzero(~is_certain)
        self.outside = size + np.arange(data.num_nodes)
        self.num_open = max(len(self.open), num_pairs * size // len(self.owner))
        self.place = np.full(size + data.num_nodes, -np.inf)
        self._count(self._anywhere())
        exposed = self.causes.failures[:size][self.causes.failures[:size] > 0]
        typical = max(float(np.median(exposed)) if len(exposed) else 1.0, 1e-9 if model.continuous else _FEWEST_TRIALS)
        fastest = float((np.diff(self.causes.ptr) / (self.causes.failures + typical / 100))[:size].max(initial=0))
        top = np.log(max(10 * fastest, 100 / typical)) if model.continuous else _STRONGEST
        self.span = np.log(_FAINTEST / typical), top
        self.outside_span = np.log(0.01 / (len(data) * data.horizon)), top if model.continuous else 0.0
        if len(data.hidden) and len(self.certain):  # or shortcuts would take over before hidden nodes can act
            self.place[self.certain] = _WARM_START
            self.place[self.outside] = np.mean(self.outside_span)
            for _ in range(_WARM_UP):
                self.redraw_times()
                self.sweep(search=False)

    @property
    def present(self) -> np.ndarray:
        """`[E]`, the edges that exist in the present state."""
        return (self.place > -np.inf)[self.owner]

    @property
    def values(self) -> np.ndarray:
        """`[E]`, the couplings in the present state."""
        return (np.exp if self.model.continuous else special.expit)(self.place[self.owner])

    def state(self) -> dict[str, Any]:
        """All but the drawn times."""
        return {"place": torch.tensor(self.place), "rng": json.dumps(self.rng.bit_generator.state)}

    def load(self, state: dict[str, Any]) -> None:
        self.place = state["place"].numpy()
        self.rng.bit_generator.state = json.loads(state["rng"])

    def sweep(self, search: bool = True) -> float:
        """Redraw every coupling once, or without `search` only the known edges', and return the log-likelihood."""
        on = self.place[: self.size][self.place[: self.size] > -np.inf]
        slab = self._slab(on, self.span, max(len(on) - len(self.certain), 0), self.num_open)
        struck = self.place[self.outside][self.place[self.outside] > -np.inf]
        outside = self._slab(struck, self.outside_span, len(struck), len(self.outside))
        pressure, odds = selection.press(self.causes, self.place)
        for members, prior in (
            (self.certain, slab._replace(log_odds=1e9)),
            (self.outside, outside),
            (self.open[: None if search else 0], slab),
        ):
            state = self.rng.integers(2**63, dtype=np.uint64)
            selection.sweep(self.causes, prior, self.rng.permutation(members), self.place, pressure, odds, state)
        pressures = np.exp(self.place) if self.causes.rates else np.logaddexp(0, self.place)
        return float(
            self.causes.repeats @ -np.log(odds if self.causes.rates else 1 + odds) - self.causes.failures @ pressures
        )

    def redraw_times(self) -> None:
        """Draw the unknown times on the present graph. A faint background lets them leave what it can explain."""
        graph = self.model.graph
        edges = np.flatnonzero(self.present)
        background = special.expit(self.place[self.outside]) + np.exp(self.outside_span[0])
        model = type(self.model)(
            Graph(graph.edge_index[:, edges], graph.num_nodes), self.values[edges], background=background
        )
        setting = Setting(topology_of(model.graph), structure_of(model), self.evidence)
        query = Query(draws=True, key=~self.rng.integers(2**63, dtype=np.uint64))
        dynamics = setting.structure.with_cells(dynamics_of(model).cells)
        draws = Gibbs(setting, np.ones(graph.num_nodes, dtype=bool)).infer(dynamics, query).draws
        assert draws is not None
        self._count(draws)

    def _anywhere(self) -> Events:
        """A first guess: each event anywhere in its interval."""
        recorded = self.evidence.data.events
        events = recorded.where(recorded.last < recorded.event_end)
        if recorded.is_exact:
            return events
        time = self.rng.integers(events.first, events.last + 1).astype(events.first.dtype)
        return events._replace(first=time, last=time)

    def _count(self, events: Events) -> None:
        structure = structure_of(self.model)
        everyone = np.ones(len(self.outside), dtype=bool)
        evidence = replace(self.evidence, data=self.evidence.data.with_events(events))
        trials = pool_trials(Setting(topology_of(self.model.graph), structure, evidence), everyone)
        owner = np.concatenate([np.repeat(self.owner, structure.possible[0].size), self.outside])
        live = np.concatenate([structure.possible.ravel(), everyone])
        entries = np.ones(len(trials.cause_cell)), (owner[trials.cause_cell], trials.cause_activation)
        rows = sparse.csr_array(entries, (len(self.place), len(trials.activation_count)))
        failures = np.bincount(
            owner[trials.failed_cell], trials.failed_count * live[trials.failed_cell], len(self.place)
        )
        failures = failures.astype(np.float64)
        failures[self.outside] += (events.end - (not structure.continuous)).sum()  # of a node that never activates
        ptr, row = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        self.causes = Causes(ptr, row, trials.activation_count, failures, structure.continuous)

    def _slab(self, places: np.ndarray, span: tuple[float, float], on: int, total: int) -> Slab:
        """A draw of the prior, given the values that are not zero. Neighbouring cells share their counts."""
        counts = ndimage.gaussian_filter1d(np.histogram(places, _CELLS, span)[0].astype(float), _SMOOTHING)
        weight = self.rng.dirichlet(counts + _CELL_PRIOR).clip(min=1e-300)
        share = self.rng.beta(on + 1, max(total - on, 0) + 1)
        return Slab(float(span[0]), float(span[1] - span[0]) / _CELLS, np.log(weight), float(special.logit(share)))
