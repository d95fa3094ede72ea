"""Mismatches between a model's marginals and pooled empirical ones."""

from __future__ import annotations

import torch
from scipy import sparse
from torch import Tensor

from dmptorch.data.errors import InputError
from dmptorch.data.observations.noise import NoisyTimes
from dmptorch.data.statistics import Statistics
from dmptorch.kernels.passes import FLOOR

_ROWS_AT_ONCE = 512  # of the noise's matrix


def binned(marginals: Tensor, statistics: Statistics) -> Tensor:
    """Model marginals `[N, T' + 1]` as they would be recorded, in those bins of the statistics that end before `T'`."""
    nodes = len(statistics.observed)
    horizon = marginals.shape[-1] - 1
    if marginals.ndim != 2 or len(marginals) != nodes:
        raise InputError(
            f"the marginals have shape {list(marginals.shape)}; give [{nodes}, T + 1], from model(statistics.initial)"
        )
    if statistics.times.is_floating_point():
        if horizon != len(statistics.times):
            raise InputError(f"the marginals have {horizon} bins; take them at statistics.times")
        return marginals[:, :-1]
    if statistics.noise is not None:  # a run that stops short cannot know how later times err, and takes them as T'
        matrix = NoisyTimes(statistics.noise, max(horizon, int(statistics.horizon))).matrix()[: horizon + 1]
        marginals = _times_band(marginals, matrix)
    if len(statistics.times) >= horizon and statistics.times[horizon - 1] == horizon - 1:
        return marginals[:, :horizon]
    active = marginals.cumsum(dim=1)[:, statistics.times[statistics.times < horizon]]
    return active.diff(dim=1, prepend=torch.zeros_like(active[:, :1]))


def _times_band(marginals: Tensor, matrix: sparse.csr_array) -> Tensor:
    """`marginals @ matrix`, by dense blocks of its rows."""
    product = marginals.new_zeros(len(marginals), matrix.shape[1])
    for low in range(0, matrix.shape[0], _ROWS_AT_ONCE):
        rows = matrix[low : low + _ROWS_AT_ONCE]
        first, stop = rows.indices.min(), rows.indices.max() + 1
        block = marginals[:, low : low + _ROWS_AT_ONCE] @ marginals.new_tensor(rows[:, first:stop].toarray())
        product = product + torch.nn.functional.pad(block, (first, matrix.shape[1] - stop))
    return product


def residuals(marginals: Tensor, statistics: Statistics) -> Tensor:
    model = binned(marginals, statistics)
    return (model - statistics.marginals[:, : model.shape[1]].to(model)) * statistics.observed[:, None].to(model)


def squared_error(marginals: Tensor, statistics: Statistics) -> Tensor:
    """The paper's loss: half the sum of squared differences between marginals, over visible nodes and times.

    With snapshots, the marginals are summed between one snapshot and the next. Noise that the cascades declare is
    applied to the model first. Loops bias this loss, so prefer `log_prob` there.

    Args:
        marginals: the model's, `[N, T + 1]`. Those with a shorter horizon are compared as far as they go.
        statistics: the data's, from `Cascades.statistics`.

    Examples:
        >>> statistics = cascades.statistics()
        >>> loss = dt.squared_error(model(statistics.initial, horizon=5), statistics)
        >>> loss.requires_grad
        True
    """
    return residuals(marginals, statistics).square().sum() / 2


def pooled_log_likelihood(marginals: Tensor, statistics: Statistics) -> Tensor:
    """The sum over visible nodes of count times log marginal."""
    model = binned(marginals, statistics)
    model = torch.cat([model, 1 - model.sum(dim=1, keepdim=True)], dim=1).clamp_min(0)
    return (statistics.marginals.to(model) * statistics.at_risk[:, :1].to(model) * (model + FLOOR).log()).sum()
