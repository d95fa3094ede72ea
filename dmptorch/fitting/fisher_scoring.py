"""The M-step as a Newton step: EM's fixed point, reached without EM's crawl."""

from __future__ import annotations

from collections import deque
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dmptorch.fitting.blocks.joint import Parameters
from dmptorch.fitting.covariance import Covariance, Secants, measure
from dmptorch.fitting.descent import MakeOptimizer, Stopping, descend
from dmptorch.fitting.summaries import FEW
from dmptorch.fitting.surface import Point, Surface
from dmptorch.inference.posterior import Posterior
from dmptorch.runtime.loop import State, train

_INNER = Stopping(1e-3, 25)  # of an M-step, which need not finish since the counts then change
_MEMORY = 8  # steps
_RIDGE = 1e-3  # relative, which keeps nearly parallel steps from cancelling each other
_MOST_EVENTS = 100  # times the expected number, that the counts of a rate may claim
_BARRIER = 0.003  # activations, in all, that keep chances positive under the identity link
_MOST_OPERATIONS = 1.5e7  # in a sweep; beyond, the events are too many for much doubt about couplings or a background


class FisherScoring:
    """Maximises the log-likelihood plus the log priors. That of each value is `successes` in `strength` trials.

    The curvature is that of `Covariance`, corrected by recent steps. `damping` replaces that share of it by the
    complete information, so a step with damping 1 is one of plain EM. Beyond 1, it shortens that step.

    Args:
        weight: of the weights' default priors.
    """

    def __init__(self, surface: Surface, weight: float = 1.0) -> None:
        self.surface, self.parameters, self.weight = surface, surface.parameters, weight
        self.values = surface.parameters.values
        self.damping = 1.0
        self.successes, self.strength = np.zeros((2, len(self.values)))
        self.pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        self.secants: Secants | None = None
        self._measured_at: np.ndarray | None = None

    def state(self) -> State:
        priors = map(self.parameters.padded, (self.successes, self.strength))
        return {
            "damping": self.damping,
            "arrays": torch.from_numpy(np.stack([*priors, *(array for pair in self.pairs for array in pair)])),
            "secants": None if self.secants is None else torch.from_numpy(np.stack(self.secants)),
            "measured_at": None if self._measured_at is None else torch.from_numpy(self._measured_at),
        }

    def load(self, state: State) -> None:
        arrays = state["arrays"].numpy()
        self.damping = state["damping"]
        self.successes, self.strength = arrays[:2, : len(self.values)]
        self.pairs = deque(zip(arrays[2::2], arrays[3::2], strict=True), maxlen=_MEMORY)
        self.secants = None if state["secants"] is None else Secants(*state["secants"].numpy())
        self._measured_at = None if state.get("measured_at") is None else state["measured_at"].numpy()

    def objective(self, point: Point) -> float:
        values, weights = self.parameters.split(point.place)
        rest = -self.strength * values if self.values.rates else (self.strength - self.successes) * np.log1p(-values)
        of_values = float(self.successes @ np.log(values) + rest.sum())
        of_weights = self.parameters.weights.log_prior(weights, self.weight)[0] + self._barrier(weights)[0]
        return point.posterior.log_likelihood + of_values + of_weights

    def gradient(self, point: Point) -> np.ndarray:
        weights = self.parameters.split(point.place)[1]
        gradient = point.score + self.prior_gradient(point.place)
        gradient[len(self.values) :] += self._barrier(weights)[1]
        return gradient

    def prior_gradient(self, place: np.ndarray) -> np.ndarray:
        values, weights = self.parameters.split(place)
        of_weights = self.parameters.weights.log_prior(weights, self.weight)[1]
        return np.append(self.successes - self.strength * values, of_weights) / self.parameters.units(place)

    def covariance(self, point: Point) -> Covariance:
        """Of the posterior near the point."""
        return self._covariance(point, self.secants)

    def metric(self, point: Point, damping: float = 0.0) -> Covariance:
        """For a step, which must also keep clear of the barrier."""
        weights = self.parameters.split(point.place)[1]
        return self._covariance(point, self.secants, min(damping, 1.0), self._barrier(weights)[2])

    @property
    def measured(self) -> np.ndarray:
        """The numbers of the parameters whose variances need differences."""
        parameters, values = self.parameters, self.values
        if not values.has_products:
            return np.arange(len(parameters)) if len(values) <= FEW else parameters.shared
        if self.surface.likelihood.propagation_cost <= _MOST_OPERATIONS:
            return np.sort(parameters.shared)
        return np.setdiff1d(parameters.shared, np.append(values.couplings, values.members.get("outside", [])))

    @property
    def steps_need_differences(self) -> bool:
        """Whether some parameters have only the information of complete data otherwise, under which steps crawl."""
        return bool(len(self.measured) and (self.parameters.weights.dense or not self.values.has_products))

    def measure(self, point: Point, unless_within: float = 0.0) -> None:
        """Take the secants anew, unless the last ones were taken within so many standard errors of the point."""
        if not len(numbers := self.measured):
            return
        angles = self.parameters.angles(point.place)
        if self.secants is not None and self._measured_at is not None and unless_within:
            distances = np.abs(angles - self._measured_at) / np.sqrt(self.covariance(point).variance)
            if max(distances[numbers].max(), np.sqrt(np.mean(distances**2))) < unless_within:
                return
        self.secants = measure(self.surface, point, numbers, partial(self._covariance, point))
        self._measured_at = angles
        self.forget()  # steps from afar would overrule them

    def direction(self, point: Point, metric: Covariance) -> np.ndarray:
        """The Newton step `H g`, with Anderson's correction from the recent steps `S` and their falls in gradient `Y`:

            step = S c + H (g - Y c),      where c minimises (g - Y c)' H (g - Y c)

        The values' prior may have changed since a step was stored, so its part of `Y` is added now.
        """
        plain = metric.times(self.gradient(point))
        strength = self.parameters.padded(self.strength)
        pairs = [(moved, fall + strength * moved) for moved, fall in self.pairs]
        pairs = [(moved, fall) for moved, fall in pairs if moved @ fall > 0]  # elsewhere the objective is not concave
        if not pairs:
            return plain
        moves, falls = (np.stack(column) for column in zip(*pairs, strict=True))
        scaled = np.stack([metric.times(fall) for fall in falls])
        gram = np.einsum("ip,jp->ij", falls, scaled)
        shares = np.linalg.solve(gram + _RIDGE * np.diag(gram.diagonal()), np.einsum("ip,p->i", falls, plain))
        return plain + np.einsum("i,ip->p", shares, moves - scaled)

    def forget(self) -> None:
        self.pairs.clear()

    def remember(self, before: Point, after: Point) -> None:
        moved = self.parameters.angles(after.place) - self.parameters.angles(before.place)
        fall = self.gradient(before) - self.gradient(after)
        self.pairs.append((moved, fall - self.parameters.padded(self.strength) * moved))

    def counts(self, point: Point, variance: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The successes and trials that, with each value's own prior, give it this variance and the mean `target`."""
        variance, target = variance[: len(self.values)], target[: len(self.values)]
        trials = point.information.worth(variance, self.strength)
        successes = target * (trials + self.strength) - self.successes
        return np.stack([successes.clip(0, _MOST_EVENTS * target * trials if self.values.rates else trials), trials])

    def _covariance(
        self, point: Point, secants: Secants | None, damping: float = 0.0, barrier: np.ndarray | float = 0.0
    ) -> Covariance:
        weights = self.parameters.split(point.place)[1]
        curvature = np.diag(self.parameters.weights.prior_curvature(weights, self.weight)) + barrier
        return Covariance.at(point, self.values.blocks, self.strength, curvature, secants, damping)

    def _barrier(self, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Its value, gradient and curvature."""
        value, gradient, curvature = 0.0, np.zeros(len(weights)), np.zeros((len(weights),) * 2)
        for span, margins, slopes in self.parameters.weights.margins(weights):
            relative = slopes / margins[:, None]
            value += _BARRIER * np.log(margins).mean()
            gradient[span] += _BARRIER * relative.mean(axis=0)
            curvature[span, span] += _BARRIER * relative.T @ relative / len(margins)
        return value, gradient, curvature


def expected_log_likelihood(parameters: Parameters, posterior: Posterior) -> Tensor:
    """Of the posterior's counted trials, as a function of the model's parameters."""
    successes, failures = posterior.counts
    pressures = parameters.pressures()
    chances = pressures.where(torch.from_numpy(parameters.pressures.is_rate), -(-pressures).expm1())
    return successes @ chances.clamp_min(torch.finfo(chances.dtype).tiny).log() - failures @ pressures


def maximise_expected(parameters: Parameters, posterior: Posterior, make: MakeOptimizer | None) -> float:
    """An M-step for the `others`, such as a large network, by a torch optimizer. Returns the gain."""
    steps = descend(lambda: [-expected_log_likelihood(parameters, posterior)], parameters.others, _INNER, make)
    history = train(steps, []).history
    return max(history[0][0] - history[-1][0], 0.0)
