"""DMP for spreaders that stifle each other. It follows each pair of a time of hearing and a step of spreading.

Let the receiver `i` of an edge `k -> i` hear at `u`, and still spread at `s`. Then

    A_ki(u, s) = P(k has not told i before u, and has not stifled it through s)
    B_ki(u, s) = P(k has not told i through u, and has not stifled it through s)
    F_i(u, s) = P(i hears at u, and still spreads at s) = base_i(u - 1) prod_k A_ki(u, s) - base_i(u) prod_k B_ki(u, s)

From one step to the next, `A` and `B` lose the stifling chance times the weight that `k` is spreading too. That weight
comes from the terms of `F_k` without `i`. A step costs `O(T^2)` an edge, and the result is exact on trees.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from dmptorch.inference.dmp.filters import Filter
from dmptorch.inference.dmp.scatter import Edges, State, products


def recursion(initial: Tensor, edges: Edges, taps: Filter, horizon: int, *, stifling: Tensor) -> Iterator[State]:
    """The state at each step, from `initial [B, N]`."""
    start = (1 - initial).T.contiguous()
    nodes, alpha, sigma = len(start), taps.gain[:, 0, 0], stifling.to(start)
    base = start[:, None].expand(-1, horizon, -1) if taps.escape is None else start[:, None] * taps.escape.T[..., None]
    before = torch.cat([torch.ones_like(base[:, :1]), base[:, :-1]], dim=1)
    times = torch.arange(horizon, device=start.device)
    lag = times[:, None] - times  # of the receiver's time behind the sender's
    back = torch.cat([alpha, alpha.new_zeros(1)])[edges.reverse]
    # Each is `[E, T, T]`, the chance that the earlier node's tries fail before the later one's time, and through it.
    untold = [_powers(1 - alpha, (lag - early).clamp(min=0)) * (lag >= 0) for early in (1, 0)]
    untold_back = [_powers(1 - back, (-lag - early).clamp(min=0)) * (lag < 0) for early in (1, 0)]
    calm = _powers((1 - sigma) * torch.where(edges.reverse < len(alpha), 1 - sigma, 1), times).flip(1)[..., None]
    theta = torch.ones_like(start[edges.source])
    a = b = theta[:, None]  # [E, s + 1, B]
    for s in range(horizon):
        (whole_a, cavity_a), (whole_b, cavity_b) = (
            [part.unflatten(1, (s + 1, -1)) for part in products(each.flatten(1), edges, nodes)] for each in (a, b)
        )
        whole_a, cavity_a = whole_a * before[:, : s + 1], cavity_a * before[edges.source, : s + 1]
        whole_b, cavity_b = whole_b * base[:, : s + 1], cavity_b * base[edges.source, : s + 1]
        yield State(base[:, s], theta, whole_b[:, s], cavity_b[:, s], (whole_a - whole_b).sum(dim=1))
        spreading, since = cavity_a - cavity_b, calm[:, horizon - 1 - s :]
        later = untold_back[0][:, : s + 1, : s + 1] @ (since * cavity_a)
        later = later - untold_back[1][:, : s + 1, : s + 1] @ (since * cavity_b)
        earlier_a, earlier_b = (each[:, : s + 1, : s + 1] @ spreading for each in untold)
        after = theta - alpha[:, None] * earlier_b[:, s]
        a = torch.cat([a - sigma * (since * earlier_a + later), theta[:, None]], dim=1)
        b = torch.cat([b - sigma * (since * earlier_b + later), after[:, None]], dim=1)
        theta = after


def _powers(bases: Tensor, exponents: Tensor) -> Tensor:
    return bases.view(-1, *[1] * exponents.ndim) ** exponents
