"""Learning the priors while the couplings are being fitted."""

from __future__ import annotations

from typing import Literal

import numpy as np

from dmptorch.fitting.fisher_scoring import FisherScoring
from dmptorch.fitting.prior import Prior, learn, pseudo_counts, trial_variance
from dmptorch.fitting.surface import Point
from dmptorch.fitting.uncertainty import Uncertainty, noncommittal
from dmptorch.runtime.loop import State

PriorOption = Prior | Literal["learned"] | None

_REFITS = 8  # of the priors, at most
_UPDATES = 4  # of a mixture's pseudo-counts after each refit; they can cycle for ever if left free
_LONGEST_LEVEL_STEP = 0.99  # which keeps every value within its bounds
_NO_PRIOR = 1e-3  # successes, which only keep a maximum-likelihood estimate off its bound


class EmpiricalBayes:
    """Keeps one prior each for the couplings, the background and the sources, and gives `scoring` their pseudo-counts.

    Args:
        given: the option of `EM`. The other priors are learned unless that is `None`.
        earlier: the counts of a fit that is being updated, which act as a further prior.
        of_sources: a prior for them, which is not learned until `release_sources`.
    """

    def __init__(
        self,
        scoring: FisherScoring,
        point: Point,
        given: PriorOption,
        earlier: Uncertainty | None,
        of_sources: Prior | None = None,
    ) -> None:
        self.scoring = scoring
        self.unknowns = unknowns = scoring.unknowns
        self.priors: list[Prior] = []
        self.learned: list[bool] = []
        for name, module, numbers in zip(unknowns.names, unknowns.modules, unknowns.members, strict=True):
            mean = self._pooled_mean(point, numbers)
            own = given if module is unknowns.model.couplings else given and "learned"
            if module is unknowns.problem.source_chances and own is not None:
                own = of_sources or own
            # One value cannot tell what such values are like, and a reaction's chances are not alike.
            if own == "learned" and (len(numbers) == 1 or name == "reaction"):
                own = noncommittal(np.array([mean]), unknowns.rates, unknowns.unit_rate)
            self.priors.append(own if isinstance(own, Prior) else Prior(mean, (1 if own else _NO_PRIOR) / mean))
            self.learned.append(own == "learned" and len(numbers) > 1)
        self.refits_left = _REFITS * any(self.learned)
        self.updates_left = _REFITS * _UPDATES
        self.earlier = np.zeros((2, len(unknowns))) if earlier is None else unknowns.counts_in(earlier)
        if earlier is not None:
            self._refit(self.earlier)
        self._set_pseudo_counts(self.earlier, 1.0)

    def _pooled_mean(self, point: Point, numbers: np.ndarray) -> float:
        """All expected successes over all trials."""
        rates = self.unknowns.rates
        values = point.values[numbers]
        trials = point.information.complete[numbers]
        successes = point.information.score[numbers] @ np.sqrt(trial_variance(values, rates)) + trials @ values
        if rates and not trials.sum() > 0:
            return float(np.median(values)) if len(values) else self.unknowns.unit_rate
        mean = (max(successes, 0) + 0.5) / (trials.sum() + (not rates))
        return float(mean if rates else min(mean, 0.5))

    def state(self) -> State:
        return {"priors": [vars(prior) for prior in self.priors], "left": (self.refits_left, self.updates_left)}

    def load(self, state: State) -> None:
        self.priors = [Prior(**prior) for prior in state["priors"]]
        self.refits_left, self.updates_left = state["left"]

    def follow(self, other: EmpiricalBayes) -> None:
        """Take its priors, and keep them."""
        self.priors = list(other.priors)
        self.stop_learning()
        self._set_pseudo_counts(self.earlier, 1.0)

    @property
    def is_learning(self) -> bool:
        return self.refits_left > 0

    def release_sources(self, counts: np.ndarray, point: Point) -> None:
        self.learned[-1] = len(self.unknowns.members[-1]) > 1
        if not self.learned[-1]:
            self.priors[-1] = noncommittal(np.zeros(0), False)
        self.learn_again()
        self.update(counts, point, refit=True)

    def learn_again(self) -> None:
        self.refits_left = _REFITS * any(self.learned)

    def stop_learning(self) -> None:
        self.refits_left = 0

    def update(self, counts: np.ndarray, point: Point, *, refit: bool) -> bool:
        """Use what the data at `point` say of each unknown, and tell whether the pseudo-counts can have changed."""
        total = counts + self.earlier
        if refit:
            self._refit(total, point)
        elif not (self.updates_left and any(np.size(prior.mean) > 1 for prior in self.priors)):
            return False
        self.updates_left = _UPDATES if refit else self.updates_left - 1
        self._set_pseudo_counts(total, 1.0 if refit else 0.5)
        return True

    def _level(self, point: Point, numbers: np.ndarray) -> float:
        """The mean of some unknowns after one step of EM for a factor that they share."""
        rates = self.unknowns.rates
        values = point.values[numbers]
        variance = trial_variance(values, rates)
        earlier_successes, earlier_trials = self.earlier[:, numbers]
        surplus = (
            point.information.score[numbers] @ np.sqrt(variance) + (earlier_successes - earlier_trials * values).sum()
        )
        step = surplus / (1 + (point.information.complete[numbers] + earlier_trials) @ variance)
        return float(
            (values + np.clip(step, -_LONGEST_LEVEL_STEP, np.inf if rates else _LONGEST_LEVEL_STEP) * variance).mean()
        )

    def _refit(self, counts: np.ndarray, point: Point | None = None) -> None:
        self.refits_left = max(self.refits_left - 1, 0)
        for k, numbers in enumerate(self.unknowns.members):
            if self.learned[k] and counts[1, numbers].any():
                level = None if point is None else self._level(point, numbers)
                self.priors[k] = learn(counts[0, numbers], counts[1, numbers], self.unknowns.rates, level)

    def _set_pseudo_counts(self, counts: np.ndarray, step: float) -> None:
        """Move them the share `step` of the way to those that the priors give with these counts."""
        held = self.scoring.successes, self.scoring.strength
        for prior, numbers in zip(self.priors, self.unknowns.members, strict=True):
            new = pseudo_counts(prior, counts[0, numbers], counts[1, numbers], self.unknowns.rates)
            for own, wanted, known in zip(held, new, self.earlier, strict=True):
                own[numbers] += step * (wanted + known[numbers] - own[numbers])
