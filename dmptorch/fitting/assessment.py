"""Which unknowns the data identify, and their error bars as a result keeps them."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from dmptorch.fitting.prior import Prior
from dmptorch.fitting.problem import Findings
from dmptorch.fitting.uncertainty import Draws, Uncertainty
from dmptorch.fitting.unknowns import Information, Unknowns

_WORTH_KNOWING = 0.3  # trials of a chance of 1/2, which take a tenth off a uniform prior's variance
_FAINTEST = 0.01  # the chance below which it is worth knowing only that a coupling is that weak
_STRONG_PRIOR = 4.0  # trials of a chance of 1/2
_FAINT_PRIOR = 1e-4  # trials, which only keep a singular block invertible


def record(
    unknowns: Unknowns, findings: Findings, counts: np.ndarray, determined: np.ndarray, prior: Prior, draws: Draws
) -> None:
    """Record what the data on each unknown are worth, as `counts [2, unknowns]` of successes and trials."""
    couplings, *others = unknowns.modules

    def placed(values: np.ndarray, frozen: Tensor | float) -> list[np.ndarray]:
        """On the edges, and on the entries of the other modules. `frozen` fills in."""
        blank = [torch.as_tensor(frozen).expand(couplings.raw.shape), *(torch.zeros(m.raw.shape) for m in others)]
        filled = unknowns.variables.fill(blank, torch.from_numpy(values).double())
        return [part.numpy() for part in (couplings.spread(filled[0]), *filled[1:])]

    successes = placed(counts[0], couplings.values())
    trials = placed(counts[1], np.inf)
    outside = np.stack([successes[1], trials[1]]) if "outside" in unknowns.names else None
    kept = {name: values.astype(np.float32) for name, values in draws.items() if name != "sources"}
    group = None if couplings.group is None else couplings.group.numpy(force=True)
    findings.uncertainty = Uncertainty(successes[0], trials[0], prior, unknowns.rates, outside, kept, group=group)
    on_edges = placed(determined, 1.0)[0]
    findings.determined = on_edges.reshape(len(on_edges), -1).max(axis=1) > 0


def confounded(unknowns: Unknowns, information: Information, trials: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Which unknowns the data tell only in a combination with others.

    Args:
        trials: that the data are worth, after a prior of that `strength`.
    """
    blocks = unknowns.blocks
    unit = _worth_of_a_trial(unknowns)
    products, scale = information.products, information.scale
    alone = 1 / blocks.inverse(products, scale, _FAINT_PRIOR / unit)[blocks.diagonal]
    if len(unknowns) and np.quantile(strength * unit, 0.9) > _STRONG_PRIOR:  # which fixes the others, whatever the data
        trials = information.worth(
            blocks.inverse(products, scale, information.added + 1 / unit)[blocks.diagonal], 1 / unit
        )
    own = products[blocks.diagonal] * scale**2 + information.added
    return (alone * unit <= _WORTH_KNOWING) & (trials < own / 4)


def is_tried(unknowns: Unknowns, trials: np.ndarray) -> np.ndarray:
    """Which unknowns have so many `trials` that the outcome could show something."""
    return trials * _worth_of_a_trial(unknowns) > _WORTH_KNOWING


def _worth_of_a_trial(unknowns: Unknowns) -> np.ndarray:
    """For each unknown, beside a trial of the chance 1/2. A few trials of a rare event show nothing."""
    values = unknowns.read()
    couplings = values[unknowns.members[0]]
    typical = float(np.median(couplings)) if len(couplings) else 0.0
    return (2 * np.maximum(values, typical)).clip(_FAINTEST * unknowns.unit_rate, None if unknowns.rates else 1.0)
