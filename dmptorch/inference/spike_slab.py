"""The posterior over which edges exist. The share of edges and the spread of their couplings are learned too."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage, sparse, special

from dmptorch.data.cascades import Cascades
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import Sources
from dmptorch.inference import complete
from dmptorch.inference.engine import Engine
from dmptorch.inference.layout import pack
from dmptorch.kernels import selection
from dmptorch.kernels.selection import Causes, Slab
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process

_CELLS = 14
_WARM_UP = 12  # draws
_FAINTEST = 2.0  # transmissions that the weakest edge would show in a typical candidate's trials


class Sampler:
    """One chain over the candidates' couplings, each node's background and any unknown times.

    Args:
        model: on the graph of all candidates, with a background for each node.
        certain: `[E]`, the edges that are known to exist.
        num_pairs: how many edges there might have been before screening.
    """

    def __init__(
        self, model: Process, cascades: Cascades, sources: Sources, certain: np.ndarray, num_pairs: int, seed: int
    ) -> None:
        assert isinstance(model.couplings, Bounded)
        self.model, self.cascades, self.sources, self.rng = model, cascades, sources, np.random.default_rng(seed)
        self.owner = model.couplings.spread(torch.arange(size := len(model.couplings.raw))).numpy()
        self.size, nodes = size, cascades.num_nodes
        is_certain = np.bincount(self.owner, certain, size) > 0
        self.certain, self.open, self.outside = (
            np.flatnonzero(is_certain),
            np.flatnonzero(~is_certain),
            size + np.arange(nodes),
        )
        self.num_open = max(len(self.open), num_pairs * size // len(self.owner))
        self.place = np.full(size + nodes, -np.inf)
        self._count(self._anywhere())
        exposed = self.causes.failures[:size][self.causes.failures[:size] > 0]
        typical = max(float(np.median(exposed)) if len(exposed) else 1.0, 1e-9 if model.continuous else 20.0)
        fastest = float((np.diff(self.causes.ptr) / (self.causes.failures + typical / 100))[:size].max(initial=0))
        top = np.log(max(10 * fastest, 100 / typical)) if model.continuous else 5.0
        self.span = np.log(_FAINTEST / typical), top
        self.outside_span = np.log(0.01 / (len(cascades) * cascades.horizon)), top if model.continuous else 0.0
        if len(cascades._hidden) and len(self.certain):  # or shortcuts would take over before hidden nodes can act
            self.place[self.certain], self.place[self.outside] = -0.5, np.mean(self.outside_span)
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
        self.place, self.rng.bit_generator.state = state["place"].numpy(), json.loads(state["rng"])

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
        graph, cascades, edges = self.model.graph, self.cascades, np.flatnonzero(self.present)
        background = special.expit(self.place[self.outside]) + np.exp(self.outside_span[0])
        model = type(self.model)(
            Graph(graph.edge_index[:, edges], graph.num_nodes), self.values[edges], background=background
        )
        everyone = np.ones(graph.num_nodes, dtype=bool)
        engine = Engine(pack(model.graph, cascades, self.sources, everyone, True, distinct=False), rough=True)
        engine.start_chains(model._law(), self.rng.integers(2**63, dtype=np.uint64))
        self._count(engine.drawn())

    def _anywhere(self) -> Events:
        """A first guess: each event anywhere in its interval."""
        events = self.cascades._events.where(self.cascades._events.last < self.cascades._events.event_end)
        if self.cascades._is_exact:
            return events
        time = self.rng.integers(events.first, events.last + 1).astype(events.first.dtype)
        return events._replace(first=time, last=time)

    def _count(self, events: Events) -> None:
        possible, nodes = self.model._possible(), self.cascades.num_nodes
        trials = complete.count(self.model, replace(self.cascades, _events=events), np.ones(nodes, dtype=bool))
        owner = np.concatenate([np.repeat(self.owner, possible[0].size), self.outside])
        live = np.concatenate([possible.ravel(), np.ones(nodes, dtype=bool)])
        entries = np.ones(len(trials.row)), (owner[trials.cell.numpy()], trials.row.numpy())
        rows = sparse.csr_array(entries, (len(self.place), len(trials.count)))
        failures = np.bincount(owner, trials.failures.numpy() * live, len(self.place))
        ptr, row = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        self.causes = Causes(ptr, row, trials.count.numpy(), failures, self.model.continuous)

    def _slab(self, places: np.ndarray, span: tuple[float, float], on: int, total: int) -> Slab:
        """A draw of the prior, given the values that are not zero. Neighbouring cells share their counts."""
        counts = ndimage.gaussian_filter1d(np.histogram(places, _CELLS, span)[0].astype(float), 0.5)
        weight, share = self.rng.dirichlet(counts + 0.3).clip(min=1e-300), self.rng.beta(on + 1, max(total - on, 0) + 1)
        return Slab(float(span[0]), float(span[1] - span[0]) / _CELLS, np.log(weight), float(special.logit(share)))
