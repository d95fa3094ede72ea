"""The posterior over which edges exist. The share of edges and the spread of their couplings are learned too."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import ndimage, sparse, special

from dmptorch.data.graph import Graph, topology_of
from dmptorch.fitting.structure import hidden_nodes
from dmptorch.fitting.structure.candidates import Candidates
from dmptorch.fitting.structure.histories import Histories, Moves, Times
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.posterior import Posterior
from dmptorch.kernels import selection
from dmptorch.kernels.selection import Causes, Slab
from dmptorch.models.base import dynamics_of, structure_of
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process

Maker = Callable[..., Process]
"""A process's class, or a function that takes the same `graph`, `alpha`, `tied` and `background`."""

_CELLS = 14  # of the slab, each about one unit of the logit wide
_SMOOTHING = 0.5  # cells, over which the slab's counts are spread
_CELL_PRIOR = 0.3  # couplings that each cell of the slab starts with
_WARM_UP = 12  # draws
_WARM_START = -0.5  # the logit of the known edges in those, and of a hidden node's first edges
_FAINTEST = 2.0  # transmissions that the weakest edge would show in a typical candidate's trials
_STRONGEST = 5.0  # the logit of 0.993
_LEAST = 1e-12  # the coupling of an edge that is there only so that the graph has one
_SMOOTHED = 1e-3  # successes and failures that keep each of the other chances off its bounds
_FEWEST_TRIALS = 20.0  # that a typical candidate is taken to have


class Sampler:
    """One chain over the candidates' couplings, each node's background and what was not seen of the cascades.

    Args:
        model: on the graph of all candidates, with a background for each node. Its other parameters are learned.

    Attributes:
        place: the logit of each coupling that the model has, or the logarithm of its rate, and then of each background.
            It is minus infinity for a zero.
    """

    def __init__(self, make: Maker, model: Process, evidence: Evidence, candidates: Candidates, seed: int) -> None:
        assert isinstance(model.couplings, Bounded)
        self.make, self.model, self.candidates = make, model, candidates
        self.rng = np.random.default_rng(seed)
        data = evidence.data
        self.size = size = len(model.couplings.raw)
        self.owner = model.couplings.spread(torch.arange(size)).numpy()
        is_certain = np.bincount(self.owner, candidates.certain, size) > 0
        self.certain = np.flatnonzero(is_certain)
        self.open = np.flatnonzero(~is_certain)
        self.outside = size + np.arange(data.num_nodes)
        self.num_open = max(len(self.open), candidates.num_pairs * size // len(self.owner))
        self.place = np.full(size + data.num_nodes, -np.inf)
        self.others = {name: each for name, each in model.named_children() if name not in ("couplings", "outside")}
        self.evidence = evidence
        self._first_histories()
        exposed = self.causes.failures[:size][self.causes.failures[:size] > 0]
        typical = max(float(np.median(exposed)) if len(exposed) else 1.0, 1e-9 if model.continuous else _FEWEST_TRIALS)
        fastest = float((np.diff(self.causes.ptr) / (self.causes.failures + typical / 100))[:size].max(initial=0))
        top = np.log(max(10 * fastest, 100 / typical)) if model.continuous else _STRONGEST
        self.span = np.log(_FAINTEST / typical), top
        self.outside_span = np.log(0.01 / (len(data) * data.horizon)), top if model.continuous else 0.0
        self._warm_up()

    def restart(self) -> None:
        """Begin another chain."""
        self.place[:] = -np.inf
        self._first_histories()
        self._warm_up()

    def _first_histories(self) -> None:
        if self.evidence.by_components:
            first = self.on_edges(np.zeros(1, dtype=np.int64), _LEAST, background=1 / self.evidence.data.horizon)
            self.histories: Histories = Moves(self.model, self.evidence, first, self._key())
        else:
            self.histories = Times(self.model, self.evidence, self.rng)
        self._count()

    def _warm_up(self) -> None:
        """Let the known edges act first, or shortcuts would take over before hidden nodes can."""
        if len(self.evidence.data.hidden) and len(self.certain):
            self.place[self.certain] = _WARM_START
            self.place[self.outside] = np.mean(self.outside_span)
            for _ in range(_WARM_UP):
                self.redraw_histories()
                self.sweep(search=False)

    @property
    def present(self) -> np.ndarray:
        """`[E]`, the edges that exist in the present state."""
        return (self.place > -np.inf)[self.owner]

    @property
    def values(self) -> np.ndarray:
        """`[E]`, the couplings in the present state."""
        return (np.exp if self.model.continuous else special.expit)(self.place[self.owner])

    @property
    def from_outside(self) -> float:
        """About how many infections of seen nodes the background causes in the present state."""
        seen = np.delete(self.outside, self.candidates.unseen)
        return float(self.causes.failures[seen] @ self._pressures()[seen])

    def on_edges(self, edges: np.ndarray, alpha: Any, **options: Any) -> Process:
        """The process on some of the candidates. It shares the parameters that are not of edges or the background."""
        graph = self.model.graph
        model = self.make(Graph(graph.edge_index[:, edges], labels=graph.labels), alpha, **options)
        for name, module in self.others.items():
            setattr(model, name, module)
        return model

    def state(self) -> dict[str, Any]:
        return {
            "place": torch.tensor(self.place),
            "rng": json.dumps(self.rng.bit_generator.state),
            "histories": [torch.tensor(self.histories.keys), torch.tensor(self.histories.held)],
            "others": {name: module.state_dict() for name, module in self.others.items()},
        }

    def load(self, state: dict[str, Any]) -> None:
        self.place = state["place"].numpy()
        self.rng.bit_generator.state = json.loads(state["rng"])
        if "histories" in state:
            self.histories.keys, self.histories.held = (each.numpy() for each in state["histories"])
        for name, own in state.get("others", {}).items():
            self.others[name].load_state_dict(own)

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
            selection.sweep(self.causes, prior, self.rng.permutation(members), self.place, pressure, odds, self._key())
        return float(
            self.causes.repeats @ -np.log(odds if self.causes.rates else 1 + odds)
            - self.causes.failures @ self._pressures()
        )

    def redraw_histories(self) -> None:
        """On the present graph. A faint background lets them leave what it can explain."""
        edges = np.union1d(0, np.flatnonzero(self.present))
        background = special.expit(self.place[self.outside]) + np.exp(self.outside_span[0])
        model = self.on_edges(edges, self.values[edges].clip(min=_LEAST), background=background)
        self._learn_others(model, self.histories.redraw(model, self._key()))
        self._count()

    def place_hidden_nodes(self) -> None:
        """Replace late edges by paths through hidden nodes, as `hidden_nodes.placings` suggests."""
        topology, unseen, certain = topology_of(self.model.graph), self.candidates.unseen, self.candidates.certain
        if not len(unseen):
            return
        tries, pressures = self.histories.tries(by_age=True), self._pressures()
        pressure, tries_again = pressures[self.owner], self.histories.tries_again
        late = hidden_nodes.lateness(tries, pressure, pressures[self.outside], tries_again)
        late[np.isin(topology.source, unseen) | np.isin(topology.target, unseen) | certain] = 0
        first, later = tries.failures[: 2 * len(late)].reshape(2, -1)
        carried = pressure * (first + later * tries_again)
        is_movable = ~np.isin(unseen, np.append(topology.source[certain], topology.target[certain]))
        for placing in hidden_nodes.placings(topology, late, carried, unseen, is_movable):
            self._place(placing, late > 0)

    def _place(self, placing: hidden_nodes.Placing, is_late: np.ndarray) -> None:
        topology = topology_of(self.model.graph)
        node, members, is_new, parent = placing

        def between(ones: Any, others: Any) -> np.ndarray:
            forth = np.isin(topology.source, ones) & np.isin(topology.target, others)
            return forth | (np.isin(topology.source, others) & np.isin(topology.target, ones))

        is_dropped, is_added = between(members, members) & is_late, between(node, members)
        if is_new:
            is_dropped |= (topology.source == node) | (topology.target == node)
        if parent is not None:
            is_dropped |= between(parent, members)
            is_added |= between(parent, node)
        self.place[self.owner[is_dropped & ~self.candidates.certain]] = -np.inf
        self.place[self.owner[is_added & ~self.present]] = _WARM_START
        self.place[self.outside[node]] = -np.inf

    def _key(self) -> np.uint64:
        return self.rng.integers(2**63, dtype=np.uint64)

    def _pressures(self) -> np.ndarray:
        return np.exp(self.place) if self.model.continuous else np.logaddexp(0, self.place)

    def _count(self) -> None:
        tries, owner = self.histories.tries(), np.concatenate([self.owner, self.outside])
        rows = tries.causes
        if self.size < len(self.owner):
            rows = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner))))) @ rows
        ptr, row = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        self.causes = Causes(ptr, row, tries.repeats, np.bincount(owner, tries.failures), self.model.continuous)

    def _learn_others(self, model: Process, drawn: Posterior) -> None:
        """A step of stochastic EM in the chances of recovery, of detection and the like."""
        learned = [each for module in self.others.values() for each in module.parameters() if each.requires_grad]
        if not learned:
            return
        first = structure_of(model).first_cells["recovery"]
        successes, failures = (each[first:] + _SMOOTHED for each in drawn.counts)
        optimizer = torch.optim.LBFGS(learned, max_iter=3, line_search_fn="strong_wolfe")

        def loss() -> torch.Tensor:
            optimizer.zero_grad()
            chance = dynamics_of(model).cells[first:].clamp(_LEAST, 1 - _LEAST)
            value = -(successes @ chance.log() + failures @ (-chance).log1p()) / (successes + failures).sum()
            value.backward()
            return value

        optimizer.step(loss)

    def _slab(self, places: np.ndarray, span: tuple[float, float], on: int, total: int) -> Slab:
        """A draw of the prior, given the values that are not zero. Neighbouring cells share their counts."""
        counts = ndimage.gaussian_filter1d(np.histogram(places, _CELLS, span)[0].astype(float), _SMOOTHING)
        weight = self.rng.dirichlet(counts + _CELL_PRIOR).clip(min=1e-300)
        share = self.rng.beta(on + 1, max(total - on, 0) + 1)
        return Slab(float(span[0]), float(span[1] - span[0]) / _CELLS, np.log(weight), float(special.logit(share)))
