"""DMP under thresholds, where the product over a node's senders is one of polynomials."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.wiring import pointers
from dmptorch.inference.dmp.scatter import Edges


class Level(NamedTuple):
    """Pairs up the factors of each node that has several. The number of entries on a level stands for the factor 1."""

    left: np.ndarray  # [pairs]
    right: np.ndarray  # [pairs]
    pair: np.ndarray  # [entries]
    partner: np.ndarray  # [entries]


class Pairing(NamedTuple):
    """A binary tree over the edges into each node. The product without each edge then needs no division."""

    levels: list[Level]
    any_edge: np.ndarray  # [N], into each node, or E

    @classmethod
    def of(cls, target: np.ndarray, num_nodes: int) -> Pairing:
        any_edge = np.full(num_nodes, len(target))
        any_edge[target] = np.arange(len(target))
        levels, node = [], target
        while (counts := np.bincount(node, minlength=num_nodes)).max() > 1:
            order = np.append(np.argsort(node, kind="stable"), len(node))
            owner = node[order[:-1]]
            rank, count = np.arange(len(node)) - pointers(counts)[owner], counts[owner]
            first = np.flatnonzero((rank % 2 == 0) & (count > 1))
            left, right = order[first], np.where(rank[first] + 1 < count[first], order[first + 1], len(node))
            pair, partner = np.full(len(node) + 1, len(left)), np.full(len(node) + 1, len(node))
            pair[left] = pair[right] = np.arange(len(left))
            partner[left], partner[right] = right, left
            levels.append(Level(left, right, pair[:-1], partner[:-1]))
            node = node[left]
        return cls(levels, any_edge)


def resistances(
    pairing: Pairing, resists: Tensor, theta: Tensor, edges: Edges, num_nodes: int
) -> tuple[Tensor, Tensor]:
    """Takes the place of `scatter.products`: the chance that too few senders have reached a node.

    The coefficient of `x ** c` in the product of the polynomials `theta + (1 - theta) x` is the chance that `c` have.

    Args:
        resists: `[K]`, the chances that a threshold is above `0..K-1`.
    """
    nothing = torch.zeros_like(theta)
    factors = torch.stack([theta, 1 - theta, *[nothing] * (len(resists) - 2)][: len(resists)], dim=1)
    others = _without_each(factors, pairing.levels)
    whole = _times(_take(factors, pairing.any_edge), _take(others, pairing.any_edge))
    whole, others = (torch.einsum("k,nkb->nb", resists.to(theta), each) for each in (whole, others))
    has_reverse = edges.reverse < len(theta)
    return whole, torch.cat([others, whole])[torch.where(has_reverse, edges.reverse, len(theta) + edges.source)]


def _without_each(factors: Tensor, levels: list[Level]) -> Tensor:
    """For each of the `factors [n, K, B]`, the product of its node's other ones."""
    if not levels:
        return _take(factors, np.full(len(factors), len(factors)))
    level = levels[0]
    above = _without_each(_times(_take(factors, level.left), _take(factors, level.right)), levels[1:])
    return _times(_take(above, level.pair), _take(factors, level.partner))


def _take(polynomials: Tensor, index: np.ndarray) -> Tensor:
    one = torch.eye(polynomials.shape[1]).to(polynomials)[:1, :, None].expand(-1, -1, polynomials.shape[2])
    return torch.cat([polynomials, one])[torch.as_tensor(index, device=polynomials.device)]


def _times(one: Tensor, two: Tensor) -> Tensor:
    """The products of polynomials `[n, K, B]`, cut off at the degree `K - 1`."""
    from torch_geometric.utils import scatter  # importing PyG takes seconds

    degree, first = torch.tril_indices(one.shape[1], one.shape[1], device=one.device)
    return scatter(one[:, first] * two[:, degree - first], degree, dim=1, dim_size=one.shape[1], reduce="sum")
