"""Error bars for any method, from refits on resampled cascades."""

from __future__ import annotations

import numpy as np
import torch

from dmptorch.fitting.method import Method, iterate
from dmptorch.fitting.parameters import exposure
from dmptorch.fitting.prior import to_angles
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.summaries import named_values
from dmptorch.fitting.uncertainty import Uncertainty, noncommittal
from dmptorch.kernels.random import Stream, key
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process
from dmptorch.models.regression.predictor import Predictor
from dmptorch.runtime.loop import train


def resample(
    method: Method, start: Problem, fitted: Process, identifiable: np.ndarray, resamples: int, findings: Findings
) -> Uncertainty:
    """Each refit begins where the fit did, so that it can also end in another optimum. Bias goes unseen."""
    rng = np.random.default_rng(key(start.seed, Stream.BOOTSTRAP, start.team.rank))
    rates = fitted.continuous
    count = len(start.data)
    refits = []
    failures = 0
    for _ in range(resamples):
        problem = start.with_own_model().with_cascades(rng.integers(count, size=count))
        failures += train(iterate(method, problem, Findings()), []).failure is not None
        refits.append({"couplings": problem.model.alpha.double().numpy(force=True)} | named_values(problem.model))
    if failures:
        findings.cautions.append(f"{failures} of {resamples} bootstrap fits did not converge; raise max_iterations")
    draws = {name: np.stack([refit[name] for refit in refits]) for name in refits[0]}
    spread = torch.from_numpy(to_angles(draws["couplings"], rates).var(axis=0, ddof=1))
    if isinstance(fitted.couplings, Predictor):  # whose coefficients are kept
        del draws["couplings"]
    values = fitted.alpha.double().numpy(force=True)
    # A coupling that sits on a bound in every refit is not known better than its trials could show.
    tries_each = np.minimum(start.data.horizon / 2, 1 / values.T.clip(min=np.finfo(float).tiny))
    tried = exposure(start)
    if isinstance(fitted.couplings, Bounded):
        spread = fitted.couplings.spread(spread)
        tried = fitted.couplings.spread(fitted.couplings.sum_over_groups(tried))
    else:  # a network learns each coupling from all edges
        tried = tried.sum().expand_as(tried)
    most = tried.numpy() * identifiable * tries_each
    trials = np.minimum(1 / spread.numpy().clip(min=1e-300), most.T)
    successes = values * trials
    frozen = start.frozen.numpy()
    successes[frozen] = values[frozen]
    trials[frozen] = np.inf
    return Uncertainty(
        successes,
        trials,
        noncommittal(values, rates),
        rates,
        draws={name: each.astype(np.float32) for name, each in draws.items()},
    )
