"""Learning the priors while the couplings are being fitted."""

from __future__ import annotations

from typing import Literal

import numpy as np

from dmptorch.fitting.covariance import Covariance
from dmptorch.fitting.fisher_scoring import FisherScoring
from dmptorch.fitting.prior import Prior, components, learn, log_density, pseudo_counts, trial_variance
from dmptorch.fitting.surface import Point
from dmptorch.fitting.uncertainty import Uncertainty, noncommittal, prior_of_row
from dmptorch.runtime.loop import State

PriorOption = Prior | Literal["learned"] | None

_REFITS = 8  # of the priors, at most
_UPDATES = 4  # of a mixture's pseudo-counts after each refit; they can cycle for ever if left free
_LONGEST_LEVEL_STEP = 0.99  # which keeps every value within its bounds
_LEVEL_PRIOR = 1.0  # the information that the logit of a mean has without data
_NO_PRIOR = 1e-3  # successes, which only keep a maximum-likelihood estimate off its bound


class EmpiricalBayes:
    """Keeps one prior for each module of plain values, and gives `scoring` their pseudo-counts.

    Many values of one kind tell what such values are like. A few named ones are not alike, and get `prior_of_row`.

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
        self.values = values = scoring.values
        self.priors: dict[str, Prior] = {}
        self.learned: set[str] = set()
        for name, numbers in values.members.items():
            mean = self._pooled_mean(point, numbers)
            own = given if name == "couplings" else given and "learned"
            if name == "sources" and own is not None:
                own = of_sources or own
            if own == "learned" and not values.share_a_prior(name):
                own = prior_of_row(name, np.array([mean]), values.rates, values.unit_rate)
            if own == "learned":
                self.learned.add(name)
            self.priors[name] = own if isinstance(own, Prior) else Prior(mean, (1 if own else _NO_PRIOR) / mean)
        self.refits_left = _REFITS * bool(self.learned)
        self.updates_left = _REFITS * _UPDATES
        self.earlier = np.zeros((2, len(values))) if earlier is None else values.counts_in(earlier)
        if earlier is not None:
            self._refit(self.earlier)
        self._set_pseudo_counts(self.earlier, 1.0)

    def _pooled_mean(self, point: Point, numbers: np.ndarray) -> float:
        """All expected successes over all trials."""
        rates = self.values.rates
        values = point.values[numbers]
        trials = point.information.complete[numbers]
        successes = point.information.score[numbers] @ np.sqrt(trial_variance(values, rates)) + trials @ values
        if rates and not trials.sum() > 0:
            return float(np.median(values)) if len(values) else self.values.unit_rate
        mean = (max(successes, 0) + 0.5) / (trials.sum() + (not rates))
        return float(mean if rates else min(mean, 0.5))

    def state(self) -> State:
        return {"priors": list(map(vars, self.priors.values())), "left": (self.refits_left, self.updates_left)}

    def load(self, state: State) -> None:
        self.priors = {name: Prior(**prior) for name, prior in zip(self.priors, state["priors"], strict=True)}
        self.refits_left, self.updates_left = state["left"]

    def follow(self, other: EmpiricalBayes) -> None:
        """Take its priors, and keep them."""
        self.priors = dict(other.priors)
        self.stop_learning()
        self._set_pseudo_counts(self.earlier, 1.0)

    @property
    def is_learning(self) -> bool:
        return self.refits_left > 0

    def release_sources(self, counts: np.ndarray, point: Point) -> None:
        if self.values.share_a_prior("sources"):
            self.learned.add("sources")
        else:
            self.priors["sources"] = noncommittal(np.zeros(0), False)
        self.learn_again()
        self.update(counts, point, refit=True)

    def learn_again(self) -> None:
        self.refits_left = _REFITS * bool(self.learned)

    def stop_learning(self) -> None:
        self.refits_left = 0

    def update(self, counts: np.ndarray, point: Point, *, refit: bool) -> bool:
        """Use what the data at `point` say of each value, and tell whether the pseudo-counts can have changed."""
        total = counts + self.earlier
        if refit:
            self._refit(total, point)
        elif not (self.updates_left and any(np.size(prior.mean) > 1 for prior in self.priors.values())):
            return False
        self.updates_left = _UPDATES if refit else self.updates_left - 1
        self._set_pseudo_counts(total, 1.0 if refit else 0.5)
        return True

    def level_deviations(self, point: Point, covariance: Covariance) -> np.ndarray:
        """`[kinds, parameters]`, the further deviations that follow from not knowing each kind of edge's mean.

        Weaker couplings can make up for a slower recovery everywhere at once. A learned prior follows them there, so it
        does not hold them back. With `W` the pull of the prior as those means shift, and `D` its cost, the covariance
        `C` grows by `C W inverse(D - W' C W) W' C`.
        """
        numbers, rates = self.values.couplings, self.values.rates
        if "couplings" not in self.learned:
            return np.zeros((0, len(point.place)))
        a, m, _ = components(self.priors["couplings"])
        values, strength = point.values[numbers], self.scoring.strength[numbers]
        kind = np.abs(self.values.angles(values)[:, None] - self.values.angles(a / m)).argmin(axis=1)
        shifts = np.sqrt(trial_variance(values, rates)) * (kind == np.unique(kind)[:, None])  # for one unit of a logit
        pulls = np.zeros((len(shifts), len(point.place)))
        pulls[:, numbers] = shifts * strength
        followed = np.stack([covariance.times(pull) for pull in pulls])
        information, axes = np.linalg.eigh(np.diag(np.square(shifts) @ strength) - followed @ pulls.T)
        return axes.T @ followed / np.sqrt(information.clip(min=0) + _LEVEL_PRIOR)[:, None]

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Of each value. Pseudo-counts suit only their own optimum, so this takes the priors themselves."""
        density = np.zeros(len(values))
        for name, numbers in self.values.members.items():
            density[numbers] = self.log_density_of(name, numbers, values[numbers])
        return density

    def log_density_of(self, name: str, numbers: np.ndarray | int, values: np.ndarray) -> np.ndarray:
        """Of some values of one module, over their logits, or for rates their logarithms."""
        successes, trials = self.earlier[:, numbers]
        rest = -trials * values if self.values.rates else (trials - successes) * np.log1p(-values)
        return log_density(self.priors[name], values, self.values.rates) + successes * np.log(values) + rest

    def _level(self, point: Point, numbers: np.ndarray) -> float:
        """The mean of some values after one step of EM for a factor that they share."""
        rates = self.values.rates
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
        for name, numbers in self.values.members.items():
            if name in self.learned and counts[1, numbers].any():
                level = None if point is None else self._level(point, numbers)
                self.priors[name] = learn(counts[0, numbers], counts[1, numbers], self.values.rates, level)

    def _set_pseudo_counts(self, counts: np.ndarray, step: float) -> None:
        """Move them the share `step` of the way to those that the priors give with these counts."""
        held = self.scoring.successes, self.scoring.strength
        for name, numbers in self.values.members.items():
            new = pseudo_counts(self.priors[name], counts[0, numbers], counts[1, numbers], self.values.rates)
            for own, wanted, known in zip(held, new, self.earlier, strict=True):
                own[numbers] += step * (wanted + known[numbers] - own[numbers])
