"""Learning the priors while the couplings are being fitted."""

from __future__ import annotations

from typing import Literal

import numpy as np

from dmptorch.inference.prior import Prior, learn, pseudo_counts, trial_variance
from dmptorch.inference.uncertainty import Uncertainty
from dmptorch.training.loop import State
from dmptorch.training.scoring import Climber, Point

_LESSONS = 8
_REVISIONS = 4  # of a mixture's pseudo-counts after each lesson; they can cycle for ever if left free


class Teacher:
    """Keeps one prior for the couplings and one for the background, and hands the climber their pseudo-counts.

    Args:
        given: the option of `EM`. The background's prior is learned unless that is `None`.
        earlier: the counts of a fit that is being updated, which act as a further prior.
    """

    def __init__(
        self, climber: Climber, point: Point, given: Prior | Literal["learned"] | None, earlier: Uncertainty | None
    ) -> None:
        unknowns, information = climber.unknowns, point.information
        self.climber, self.members = climber, [unknowns.of(module) for module in unknowns.modules]
        self.priors: list[Prior] = []
        self.learned: list[bool] = []
        for module, numbers in zip(unknowns.modules, self.members, strict=True):
            values, trials = point.values[numbers], information.complete[numbers]
            successes = information.score[numbers] @ np.sqrt(trial_variance(values, unknowns.rates)) + trials @ values
            mean = (successes + 0.5) / (trials.sum() + (1e-9 if unknowns.rates else 1))
            mean = float(np.clip(mean, 1e-9, np.inf if unknowns.rates else 0.5))
            own = given if module is unknowns.model.couplings else given and "learned"
            self.priors.append(own if isinstance(own, Prior) else Prior(mean, (1 if own else 1e-3) / mean))
            self.learned.append(own == "learned" and len(numbers) > 1)
        self.lessons = _LESSONS * any(self.learned)
        self.revisions = _LESSONS * _REVISIONS
        self.earlier = np.zeros((2, len(unknowns))) if earlier is None else earlier.of(unknowns)
        if earlier is not None:
            self._learn(*self.earlier)
        self._share(self.earlier, 1.0)

    def state(self) -> State:
        return {"priors": [vars(prior) for prior in self.priors], "left": (self.lessons, self.revisions)}

    def load(self, state: State) -> None:
        self.priors, (self.lessons, self.revisions) = [Prior(**prior) for prior in state["priors"]], state["left"]

    @property
    def is_learning(self) -> bool:
        return self.lessons > 0

    def stop_learning(self) -> None:
        self.lessons = 0

    def revise(self, counts: tuple[np.ndarray, np.ndarray], *, learn: bool) -> bool:
        """Use what the data now say of each unknown, and tell whether the pseudo-counts can have changed."""
        total = np.stack(counts) + self.earlier
        if learn:
            self._learn(*total)
        elif not (self.revisions and any(np.size(prior.mean) > 1 for prior in self.priors)):
            return False
        self.revisions = _REVISIONS if learn else self.revisions - 1
        self._share(total, 1.0 if learn else 0.5)
        return True

    def _learn(self, successes: np.ndarray, trials: np.ndarray) -> None:
        self.lessons = max(self.lessons - 1, 0)
        for k, numbers in enumerate(self.members):
            if self.learned[k]:
                self.priors[k] = learn(successes[numbers], trials[numbers], self.climber.unknowns.rates)

    def _share(self, counts: np.ndarray, step: float) -> None:
        climber = self.climber
        for prior, numbers in zip(self.priors, self.members, strict=True):
            new = pseudo_counts(prior, counts[0, numbers], counts[1, numbers], climber.unknowns.rates)
            for held, wanted, known in zip((climber.successes, climber.strength), new, self.earlier, strict=True):
                held[numbers] += step * (wanted + known[numbers] - held[numbers])
