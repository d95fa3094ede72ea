"""Error bars for any method, from refits on resampled cascades."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmptorch.estimators.method import Method
from dmptorch.estimators.problem import Problem
from dmptorch.inference.prior import to_angles
from dmptorch.inference.uncertainty import Uncertainty, noncommittal
from dmptorch.kernels.random import key
from dmptorch.training.loop import train


def resample(method: Method, start: Problem, fitted: Problem, resamples: int) -> Uncertainty:
    """Each refit begins where the fit did, so that it can also end in another optimum. Bias goes unseen."""
    rng = np.random.default_rng(key(start.seed, 4, start.team.rank))
    rates, count = start.model.continuous, len(start.cascades)
    angles, failures = [], 0
    for _ in range(resamples):
        problem = replace(start.fresh(), cascades=start.cascades[rng.integers(count, size=count)])
        failures += train(method._steps(problem), []).failure is not None
        values = problem.model.alpha.double().numpy(force=True)
        angles.append(to_angles(values, rates))
    if failures:
        fitted.cautions.append(f"{failures} of {resamples} bootstrap fits did not converge; raise max_iterations")
    values = fitted.model.alpha.double().numpy(force=True)
    # A coupling that sits on a bound in every refit is not known better than its trials could show.
    most = fitted.exposure.numpy() * fitted.informed * np.minimum(start.cascades.horizon / 2, 1 / values.T.clip(1e-9))
    trials = np.minimum(1 / np.var(angles, axis=0, ddof=1).clip(min=1e-300), most.T)
    successes, frozen = values * trials, start.frozen.numpy()
    successes[frozen], trials[frozen] = values[frozen], np.inf
    return Uncertainty(successes, trials, noncommittal(values, rates), rates)
