"""Which built-in process would give the activations that a model fails to predict."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import special

from dmptorch.analysis.exposure import ACTIVATED, AT_RISK, Exposure
from dmptorch.models.couplings import Bounded, repeated
from dmptorch.models.dynamics.continuous import ContinuousSI
from dmptorch.models.dynamics.continuous_sir import ContinuousSIR
from dmptorch.models.dynamics.delayed import DelayedSI
from dmptorch.models.dynamics.ic import IC
from dmptorch.models.dynamics.rumour import Rumour
from dmptorch.models.dynamics.si import SI
from dmptorch.models.dynamics.sir import SIR
from dmptorch.models.dynamics.staged import Staged
from dmptorch.models.dynamics.threshold import Threshold
from dmptorch.models.process import Process

_THRESHOLDS = ([0.85, 0.15], [0.65, 0.3, 0.05], [0.5, 0.4, 0.1], [0.3, 0.6, 0.1], [0.3, 0.3, 0.4], [0.1, 0.7, 0.2])
_HIGH_THRESHOLDS = ([0.3, 0.2, 0.1, 0.4], [0.1, 0.1, 0.2, 0.3, 0.3], [0.02, 0.02, 0.02, 0.04, 0.3, 0.3, 0.3])
_STOPS = (0.07, 0.15, 0.3, 0.55)  # chances of recovering or of being stifled
_PROFILES = ([0.6, 1.2, 1.2], [0.1, 1.0, 1.9], [0.1, 0.3, 2.0, 2.0, 0.6], [0.3, 2.0, 1.5, 0.5, 0.1], [2.0, 0.8, 0.5])
_ROUNDS = 3  # that scale a candidate's couplings to the observed number of activations
_LARGEST_SCALING = 4.0  # in one round
_CLOSES = 0.5  # the share of the model's deviance, below which a candidate is worth naming
_AS_GOOD = 1.3  # times the best candidate's deviance
_NOISE = 8.0  # the deviance that sampling moves a candidate by


def better_processes(model: Process, exposure: Exposure, copies: int, seed: int) -> list[type[Process]]:
    """Best first. Each is simulated on a coarse grid of its own parameters, with the model's couplings rescaled."""
    observed, best = exposure.observed(), dict[type[Process], float]()
    alpha, factor = model.alpha.detach().cpu().double(), 1.0
    shared: dict[str, Any] = {
        "background": model.background,
        "contacts": model.contacts if model.calendar is None else model.calendar,
    }
    for kind, options in _candidates(model, exposure):
        factor = factor if kind in best else 1.0
        for _ in range(_ROUNDS):
            couplings = alpha * factor if model.continuous else repeated(alpha.clamp(max=0.99), torch.tensor(factor))
            if issubclass(kind, Staged):
                candidate = copy.deepcopy(model).cpu().double()
                candidate.couplings = Bounded(couplings)
            else:
                candidate = kind(model.graph, couplings, **options, **shared)
                candidate.susceptibility = model.susceptibility
            table = exposure.simulated(candidate, copies, seed).sum(axis=0)
            best[kind] = min(best.get(kind, np.inf), _deviance(observed, table))
            ratio = (observed[ACTIVATED, 1:].sum() + 1) / ((observed[AT_RISK] * _rates(table))[1:].sum() + 1)
            factor *= float(np.clip(ratio**1.5, 1 / _LARGEST_SCALING, _LARGEST_SCALING))
    own = _deviance(observed, exposure.simulated(model, copies, seed).sum(axis=0))
    limit = min(_CLOSES * own, _AS_GOOD * min(best.values()) + _NOISE)
    return sorted((kind for kind, deviance in best.items() if deviance < limit), key=best.__getitem__)


def _candidates(model: Process, exposure: Exposure) -> Iterator[tuple[type[Process], dict[str, Any]]]:
    if model.continuous:
        yield ContinuousSI, {}
        if model.alpha.ndim == 1 and model.contacts is None:
            yield from ((ContinuousSIR, {"recovery": 2**power / exposure.data.horizon}) for power in range(7))
        return
    if isinstance(model, Staged):  # with its own transitions
        yield type(model), {}
        if exposure.data.spells is not None:  # the other processes cannot explain the states that were seen
            return
    yield from ((SI, {}), (IC, {}))
    yield from ((Threshold, {"thresholds": shares}) for shares in _THRESHOLDS)
    degree = np.bincount(exposure.topology.target).max()
    yield from ((Threshold, {"thresholds": shares}) for shares in _HIGH_THRESHOLDS if len(shares) <= degree)
    yield from ((SIR, {"recovery": chance}) for chance in _STOPS)
    yield from ((DelayedSI, {"profile": weights}) for weights in _PROFILES)
    if model.alpha.ndim == 1 and model.contacts is None and model.calendar is None:
        yield from ((Rumour, {"stifling": chance}) for chance in _STOPS)


def _rates(table: np.ndarray) -> np.ndarray:
    """A cell with little time at risk leans on the rate of all."""
    overall = (table[ACTIVATED].sum() + 0.5) / (table[AT_RISK].sum() + 1)
    return (table[ACTIVATED] + overall) / (table[AT_RISK] + 1)


def _deviance(observed: np.ndarray, simulated: np.ndarray) -> float:
    """The binomial one."""
    (activated, at_risk), rates = observed, _rates(simulated)
    terms = special.rel_entr(activated, at_risk * rates) + special.rel_entr(at_risk - activated, at_risk * (1 - rates))
    return 2 * float(terms.sum())
