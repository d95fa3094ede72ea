"""The log-likelihood as Newton steps see it: its value, slope and curvature at a point."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmptorch.fitting.blocks.joint import Parameters
from dmptorch.fitting.blocks.tally import Tally
from dmptorch.fitting.blocks.values import Information
from dmptorch.fitting.likelihood import Infer, Likelihood
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.sums import ScoreMap


class Point(NamedTuple):
    """Attributes:
    score: along all angles.
    information: about the values.
    of_weights: `[dense, parameters]`, the weights' rows of the information that complete data would give.
    """

    place: np.ndarray
    posterior: Posterior
    score: np.ndarray
    information: Information
    of_weights: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.place[: len(self.information.score)]

    def complete_times(self, vectors: np.ndarray) -> np.ndarray:
        """The product of `[..., parameters]` with the information of complete data."""
        count = len(self.information.score)
        of_values = vectors[..., :count] * self.information.complete + vectors[..., count:] @ self.of_weights[:, :count]
        return np.concatenate([of_values, vectors @ self.of_weights.T], axis=-1)


class Surface:
    """Evaluates a likelihood at places of the parameters. The model is left at the last one."""

    def __init__(self, likelihood: Likelihood, parameters: Parameters) -> None:
        self.likelihood, self.parameters, self.problem = likelihood, parameters, parameters.problem

    def at(self, place: np.ndarray, infer: Infer) -> Point:
        values = self.parameters.values
        self.parameters.write(place)
        score_map = values.score_map()
        query = Query(scores=score_map) if values.has_products else Query()
        return self._point(place, self.likelihood.posterior(infer, query), score_map)

    def near(self, point: Point, place: np.ndarray, infer: Infer, query: Query) -> Point:
        """As `at`, but `infer` gives only the counts. The rest changes slowly, and is kept from a `point` close by."""
        self.parameters.write(place)
        successes, failures = self.likelihood.posterior(infer, query).counts
        posterior = replace(point.posterior, successes=successes, failures=failures)
        return self._point(place, posterior, self.parameters.values.score_map())

    def score(self, place: np.ndarray, infer: Infer, query: Query | None = None) -> np.ndarray:
        parameters = self.parameters
        parameters.write(place)
        posterior = self.likelihood.posterior(infer, query or Query())
        score = parameters.values.score(parameters.values.score_map(), posterior)
        return np.append(score, self._score_of_weights(posterior))

    def tally_of(self, posterior: Posterior) -> Tally:
        successes, failures = posterior.counts
        return Tally.of_counts(successes.numpy(), failures.numpy(), self.parameters.pressures.is_rate)

    def _score_of_weights(self, posterior: Posterior) -> np.ndarray:
        weights = self.parameters.weights
        if not weights.dense:
            return np.zeros(0)
        return self.parameters.trials.at(weights.vector, self.tally_of(posterior))[1][: weights.dense]

    def _point(self, place: np.ndarray, posterior: Posterior, score_map: ScoreMap) -> Point:
        parameters, weights = self.parameters, self.parameters.weights
        information = parameters.values.information(score_map, posterior)
        of_weights = np.zeros((0, len(place)))
        if weights.dense:
            found = parameters.trials.information(weights.vector, self.tally_of(posterior), score_map)
            of_weights = np.hstack([found.across, found.dense[:, : weights.dense]])
        score = np.append(information.score, self._score_of_weights(posterior))
        return Point(place, posterior, score, information, of_weights)
