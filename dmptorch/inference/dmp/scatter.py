"""The DMP recursion on PyG scatter ops: the reference, for any device and any order of derivative."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from dmptorch.inference.dmp.filters import Filter


class Edges(NamedTuple):
    source: Tensor
    target: Tensor
    reverse: Tensor  # the edge that points back, or E


def products(theta: Tensor, edges: Edges, num_nodes: int) -> tuple[Tensor, Tensor]:
    """The product of `theta [E, B]` into each node, and into each edge's sender from all but its receiver.

    Logarithms are summed and zeros counted, since `reduce="mul"` is slow and has wrong forward derivatives. One or
    two zeros enter as polynomials, which keeps first and second derivatives exact there.
    """
    from torch_geometric.utils import scatter  # importing PyG takes seconds

    is_zero = theta <= 0
    zero = torch.where(is_zero, theta, 0)
    parts = [torch.where(is_zero, 1, theta).log(), is_zero.to(theta.dtype), zero, zero * zero]
    sums = [scatter(part, edges.target, dim=0, dim_size=num_nodes, reduce="sum") for part in parts]
    padded = (torch.cat([part, part.new_zeros(1, part.shape[1])]) for part in parts)
    others = [whole[edges.source] - part[edges.reverse] for whole, part in zip(sums, padded, strict=True)]
    return _product(*sums), _product(*others)


def _product(logs: Tensor, zeros: Tensor, first: Tensor, second: Tensor) -> Tensor:
    vanishing = torch.where(zeros == 1, first, (zeros == 2) * (first * first - second) / 2)
    return logs.exp() * torch.where(zeros == 0, 1, vanishing)


def advance(theta: Tensor, cavities: list[Tensor], taps: Filter) -> Tensor:
    """The next `theta [E, B]`, from the cavities of all steps so far."""
    row = min(len(cavities), taps.gain.shape[1]) - 1
    gain = taps.gain[:, row, : len(cavities), None]
    spare = 1 - gain.sum(dim=1)
    theta = spare * theta if taps.carry is None else taps.carry[:, row, None] * (theta - 1) + spare
    for tap in range(gain.shape[1]):
        theta = theta + gain[:, tap] * cavities[-1 - tap]
    return theta


class State(NamedTuple):
    base: Tensor  # [N, B], the chance of being neither a source nor struck from outside
    theta: Tensor  # [E, B]
    inactive: Tensor  # [N, B], P_S
    cavity: Tensor  # [E, B], the sender's P_S without the receiver
    spreading: Tensor | None = None  # [N, B], where nodes stifle each other


Recursion = Callable[[Tensor, Edges, Filter, int], Iterator[State]]


def recursion(initial: Tensor, edges: Edges, taps: Filter, horizon: int) -> Iterator[State]:
    """The state at each step, from `initial [B, N]`."""
    start = (1 - initial).T.contiguous()
    cavities = [start[edges.source]]
    theta = torch.ones_like(cavities[0])
    yield State(start, theta, start, cavities[0])
    trying = 1 - cavities[0]
    for t in range(1, horizon):
        if taps.stay is None:
            theta = advance(theta, cavities, taps)
        else:
            hazard = taps.gain[:, min(t, taps.gain.shape[1]) - 1]
            trying = trying + (cavities[-2] - cavities[-1] if t > 1 else 0)
            theta, trying = theta - hazard * trying, trying * (1 - hazard) * taps.stay[:, None]
        whole, others = (taps.combine or products)(theta, edges, len(start))
        base = start if taps.escape is None else start * taps.escape[t, :, None]
        cavities.append(base[edges.source] * others)
        yield State(base, theta, base * whole, cavities[-1])


def pairs(initial: Tensor, edges: Edges, taps: Filter, horizon: int, states: Recursion = recursion) -> Tensor:
    """`[B, E, T, 2, 2]`. Two neighbours are both inactive when each is so without the other."""
    mirrored = Edges(edges.target, edges.target, torch.arange(len(edges.target), device=edges.target.device))
    joints = []
    for state in states(initial, edges, taps, horizon):
        without_source = (taps.combine or products)(state.theta, mirrored, len(state.base))[1]
        both = state.cavity * state.base[edges.target] * without_source
        source, target = state.inactive[edges.source], state.inactive[edges.target]
        joints.append(torch.stack([both, source - both, target - both, 1 - source - target + both], dim=-1))
    return torch.stack(joints).permute(2, 1, 0, 3).unflatten(-1, (2, 2))


def differences(inactive: Tensor) -> Tensor:
    """`P_S [..., T]` as the chances `[..., T + 1]` of activating at each time, or later."""
    ones = torch.ones_like(inactive[..., :1])
    chances = torch.cat([ones, inactive], dim=-1) - torch.cat([inactive, 0 * ones], dim=-1)
    return chances - chances.detach().clamp(max=0)  # rounding may leave -1e-17


def marginals(initial: Tensor, edges: Edges, taps: Filter, horizon: int, states: Recursion = recursion) -> Tensor:
    """`[B, N, T + 1]`."""
    return differences(torch.stack([state.inactive.T for state in states(initial, edges, taps, horizon)], dim=-1))
