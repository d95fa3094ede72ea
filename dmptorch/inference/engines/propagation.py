"""Belief propagation in plain torch: the reference, for any device and any range of probabilities."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dmptorch.inference import factors
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import (
    Engine,
    Setting,
    add_to_cells,
    block_products,
    recording_gradients,
    with_curvature,
)
from dmptorch.inference.engines.messages import Ports, gather, send
from dmptorch.inference.factors import LOG_ZERO, Chances, Pair
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.sums import ScoreMap

_ENTRIES_AT_ONCE = 500_000  # of a message tensor: 4 MB, of which a sweep holds about thirty
_TOLERANCE = 1e-9  # on the change of any probability in a sweep
_MAX_SWEEPS = 400  # news travels one edge a sweep, and damped messages then take some dozens to settle
_DAMPED_FROM = 20  # sweeps; messages that still move by then mostly oscillate
_DAMPING = 0.3  # the share of the old logarithm that is then kept


class Propagation(Engine):
    """Belief propagation over activation times. It is exact on trees, and gives the Bethe estimate on loops.

    Times run over `0..T`, where `T` stands for "not active yet". Products of pairs are as in `factors`. The message
    from node `k` to its neighbour `i` is a pair `(V, D)` of functions of the time `t` of `i`: the weight of all that
    lies behind `k` if `k` has not transmitted through `t`, and if it first does so at `t`.

    The node update multiplies the factor `F` of `k` by the messages from its other neighbours, giving its cavity:

        (B, C) = F_k * prod_{j != i} (V_jk, D_jk)

    The edge update sums over the time of `k`. Let `h(t, a)` be the hazard of `k -> i` in step `t` at age `a`, and
    `g(t, a)` that of `i -> k`. `W(t, a)` is the weight that `k` has age `a` at `t` and has not yet transmitted.
    `U(t, a)` is the weight that `k` is inactive before `t`, when `i` has age `a`:

        W(t, 1) = C(t - 1)        W(t + 1, a + 1) = (1 - h(t, a)) W(t, a)
        U(T, a) = C(T)            U(t, a) = g(t, a) (B(t) + C(t)) + (1 - g(t, a)) (C(t) + U(t + 1, a + 1))

        D_ki(t) = sum_a h(t, a) W(t, a)
        V_ki(t) = sum_a (1 - h(t, a)) W(t, a) + C(t) + U(t + 1, 1)

    Nothing is tried at `T`, and the ages from `K` on are pooled, so a sweep costs `O(T K)` an edge and cascade.

    Write `|P|` for the second half of a pair `P`, summed over time. At a fixed point, the Bethe estimate is

        log-likelihood = sum_nodes log |F_i * prod_k (V_ki, D_ki)| - sum_pairs log |(B, C)_{i without k} * (V_ki, D_ki)|

    It is stationary in the messages, so its gradient needs no tape through the sweeps.
    """

    def __init__(self, setting: Setting, receivers: np.ndarray) -> None:
        super().__init__(setting, receivers)
        self.wiring = setting.topology.wiring_into(receivers)
        degree = np.diff(self.wiring.ptr)
        self.nodes = np.flatnonzero(receivers | (degree > 0))
        self.owner = np.repeat(np.arange(len(self.nodes)), degree[self.nodes])
        self.edge_cells = setting.edge_cells(self.wiring.outgoing)
        self.background_cells = np.where(receivers[self.nodes], setting.background_cells(self.nodes), -1)

    @property
    def cost(self) -> float:
        """The entries of the messages in one sweep."""
        return float((len(self.owner) + len(self.nodes)) * self.setting.evidence.ends.sum())

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        ends = self.setting.evidence.ends
        found = Posterior()
        for end in np.unique(ends).tolist():
            same = self.setting.evidence.side_by_side(np.flatnonzero(ends == end))
            entries = (len(self.owner) + len(self.nodes)) * (end + 1) * dynamics.hazard.shape[-1]
            runs = min(same.shape[1], -(-same.shape[1] * entries // _ENTRIES_AT_ONCE))
            for cascades in np.array_split(same, runs, axis=1):
                with recording_gradients():
                    found += self._batch(dynamics, query, cascades, end)
        return with_curvature(found, dynamics) if query.scores.flat_size else found

    def _batch(self, dynamics: Dynamics, query: Query, cascades: np.ndarray, end: int) -> Posterior:
        """The posterior of some `cascades` that share their `end`, as `Evidence.side_by_side` gives them."""
        like, evidence = dynamics.hazard, self.setting.evidence
        graph = evidence.graph_of(self.nodes)
        owner, twin, of_node, cascade = (
            torch.from_numpy(index).to(like.device, torch.long)
            for index in (self.owner, self.wiring.twin, graph, cascades)
        )
        ports = Ports(owner, twin, len(self.nodes))
        of_port, own = of_node[owner], (cascades[graph[self.owner]], cascades[graph])
        # Each cascade gets chances of its own, so that the gradient in them is its own counts.
        edges, background = (
            Chances(
                *(part.expand(*cells.shape, cascades.shape[1]).clone() for part in Chances.of(dynamics, cells, rows))
            )
            for cells, rows in zip((self.edge_cells, self.background_cells), own, strict=True)
        )
        leaves = [*edges, *background]
        for leaf in leaves:
            leaf.requires_grad_(query.counts)
        factor = self._node_factors(own[1], end, background)
        with torch.no_grad():
            messages, settled, possible = _fixed_point(factor, edges, ports, of_port, cascade >= 0)
            cavity = _cavities(factor, messages, ports)
            cavity = _normalised(cavity)[0]
        incoming = _incoming(cavity, edges, ports)
        of_pairs = factors.multiply(cavity, incoming).caused.logsumexp(dim=0)
        scaled, norms = _normalised(Pair(*(part.detach() for part in incoming)))
        belief = factors.multiply(factor, gather(scaled, ports)[0]).caused
        of_nodes = belief.logsumexp(dim=0)
        # Each pair of neighbours has two ports.
        values = torch.zeros_like(cascade, dtype=like.dtype).index_add(0, of_node, of_nodes.detach())
        values.index_add_(0, of_port, norms - of_pairs.detach() / 2)
        is_zero = factors.is_zero(torch.cat([of_nodes, of_pairs, norms]))
        possible &= ~_any_by_graph(is_zero, torch.cat([of_node, of_port, of_port]), len(cascades))
        values = values.where(possible, -torch.inf).where(cascade >= 0, 0)
        weights = like.new_tensor(query.weights_of(len(evidence))[cascades] * (cascades >= 0))
        found = Posterior(
            log_likelihood=float((values.where(weights != 0, 0) * weights).sum()),
            per_cascade=like.new_zeros(len(evidence)).index_put_((cascade,), values, accumulate=True),
            unsettled=float(weights[~settled].sum()),
        )
        weights = weights * possible
        if query.marginals:
            marginals = like.new_zeros(len(self.receivers), self.setting.evidence.records.horizon)
            marginals[self.nodes, :end] = (belief.detach().softmax(dim=0)[:end] * weights[of_node]).sum(dim=2).T
            found = replace(found, marginals=marginals * like.new_tensor(self.receivers)[:, None])
        if not query.counts:
            return found
        total = (of_pairs * possible[of_port]).sum() / 2 + (of_nodes * possible[of_node]).sum()
        counts = torch.autograd.grad(total, leaves, materialize_grads=True)
        return found + self._counted(counts, weights, cascades, dynamics, query.scores)

    def _node_factors(self, cascades: np.ndarray, end: int, background: Chances) -> Pair:
        """In the `[nodes, columns]` cascades. A node that only sends has a known time, and needs no cause here."""
        evidence = self.setting.evidence
        record = *evidence.records.bounds_of(cascades, self.nodes[:, None]), evidence.records.events.end[cascades]
        time = np.arange(end + 1)[:, None, None]
        like = background.success
        seen = factors.logarithm(evidence.weights(self.nodes[:, None], time, *record), like)
        time_tensor = torch.from_numpy(time).to(like.device)
        factor = factors.node_factor(seen, time_tensor, end, background, evidence.lead, evidence.onset)
        receives = torch.from_numpy(self.receivers[self.nodes, None]).to(like.device)
        return Pair(factor.uncaused.where(receives, LOG_ZERO), factor.caused.where(receives, seen))

    def _counted(
        self, counts: tuple[Tensor, ...], weights: Tensor, cascades: np.ndarray, dynamics: Dynamics, score_map: ScoreMap
    ) -> Posterior:
        """From each cascade's successes and failures, of the edges and then of the background."""
        cells = np.concatenate([self.edge_cells.ravel(), self.background_cells])
        each = [torch.cat([counts[kind].flatten(0, 2), counts[2 + kind]]) for kind in range(2)]
        successes, failures = torch.zeros_like(dynamics.cells), torch.zeros_like(dynamics.cells)
        of_edges = np.repeat(self.nodes[self.owner], math.prod(self.edge_cells.shape[1:]))
        graph = self.setting.evidence.graph_of(np.append(of_edges, self.nodes))
        for total, own in zip((successes, failures), each, strict=True):
            add_to_cells(total, cells, own * weights[graph], cascades[graph])
        if not score_map.flat_size:
            return Posterior(successes=successes, failures=failures)
        free = np.flatnonzero((cells >= 0) & (score_map.parameter[cells] >= 0))
        scores = sum(each[kind].numpy(force=True)[free] * score_map.slope[cells[free], kind, None] for kind in range(2))
        entries = np.ones(len(free)), (np.arange(len(free)), score_map.parameter[cells[free]])
        to_parameters = sparse.csr_array(entries, (len(free), len(score_map.block)))
        vectors = sparse.csr_array((scores * np.sqrt(weights.numpy(force=True))).T) @ to_parameters
        return Posterior(successes=successes, failures=failures, products=block_products(score_map, vectors))


def _cavities(factor: Pair, messages: Pair, ports: Ports) -> Pair:
    return factors.multiply(Pair(*(part[:, ports.owner] for part in factor)), gather(messages, ports)[1])


def _incoming(cavity: Pair, edges: Chances, ports: Ports) -> Pair:
    """The message into each port."""
    sent = send(cavity, edges, Chances(*(part[ports.twin] for part in edges)))
    return Pair(*(part[:, ports.twin] for part in sent))


def _normalised(pair: Pair) -> tuple[Pair, Tensor]:
    """The pair over its sum, and the logarithm of that sum."""
    norm = pair.total.logsumexp(dim=0)
    return Pair(*((part - norm).clamp(LOG_ZERO, 0) for part in pair)), norm


def _any_by_graph(mask: Tensor, graph: Tensor, graphs: int) -> Tensor:
    """`[graphs, columns]`, from a mask with a row for each entry of `graph`."""
    return mask.new_zeros(graphs, mask.shape[1], dtype=torch.int32).index_add_(0, graph, mask.int()) > 0


def _fixed_point(
    factor: Pair, edges: Chances, ports: Ports, graph: Tensor, is_real: Tensor
) -> tuple[Pair, Tensor, Tensor]:
    """The messages into each port, and the masks of the cascades that settled and of those that may be possible.

    All messages are updated together. A column leaves once its own have settled, so the others do not affect it.

    Args:
        graph: of each port.
        is_real: `[graphs, columns]`, the mask of the places that hold a cascade.
    """
    times, _, count = factor.caused.shape
    like = factor.caused
    tolerance = max(_TOLERANCE, 100 * torch.finfo(like.dtype).eps)
    final = Pair(*(like.new_full((times, len(ports.owner), count), -math.log(2 * times)) for _ in range(2)))
    possible, settled = is_real.clone(), torch.ones_like(is_real)
    moving = torch.arange(count if len(ports.owner) else 0, device=like.device)
    messages = final
    before = like.new_zeros(2, times, len(ports.owner), count)
    for sweep in range(_MAX_SWEEPS):
        if not len(moving):
            break
        cavity = _cavities(factor, messages, ports)
        new, norm = _normalised(_incoming(cavity, edges, ports))
        # The chance of each time of the port's owner, if this neighbour did not cause it and if it did.
        belief = torch.stack([cavity.caused + new.uncaused, cavity.total + new.caused])
        evidence = belief.logsumexp(dim=(0, 1))
        belief = (belief - evidence).exp()
        possible[:, moving] &= ~_any_by_graph(factors.is_zero(torch.minimum(norm, evidence)), graph, len(is_real))
        has_moved = _any_by_graph((belief - before).abs().amax(dim=(0, 1)) > tolerance, graph, len(is_real))
        settled[:, moving] = ~(has_moved & possible[:, moving])
        if sweep >= _DAMPED_FROM:
            new = Pair(*(now.lerp(old, _DAMPING) for now, old in zip(new, messages, strict=True)))
        for held, part in zip(final, new, strict=True):
            held[..., moving] = part
        messages, before = new, belief
        if (done := settled[:, moving].all(dim=0)).any():
            moving = moving[~done]
            before = before[..., ~done]
            messages, factor = (Pair(*(part[..., ~done] for part in pair)) for pair in (messages, factor))
            edges = Chances(*(part[..., ~done] for part in edges))
    return final, settled, possible
