"""All that a fit learns, as one vector."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmptorch.fitting.blocks.pressures import Pressures
from dmptorch.fitting.blocks.stated import stated_priors, with_default_priors
from dmptorch.fitting.blocks.tally import TrialLikelihood
from dmptorch.fitting.blocks.values import Values
from dmptorch.fitting.blocks.weights import Weights
from dmptorch.fitting.parameters import free_variables
from dmptorch.fitting.prior import from_angles, trial_variance
from dmptorch.fitting.uncertainty import Draws

_LONGEST = 0.85  # the share of the way to a bound that one step may go


class Sample(NamedTuple):
    """Draws of the parameters, along the first axis."""

    values: np.ndarray
    weights: np.ndarray
    spreads: np.ndarray  # of each kind of random effects
    numbers: np.ndarray | None = None  # of the values, if they are not all


class Parameters:
    """A place is the plain values, followed by the dense weights. Random effects are 0 there.

    Steps, slopes and covariances are in angles: a value's unit is that of one trial, and a weight is its own angle.

    Args:
        all_as_weights: whether plain chances are weights too, for a likelihood that has no conjugate prior.

    Attributes:
        others: the parameters that are too many for a matrix of information, such as those of a large network.
    """

    def __init__(self, pressures: Pressures, has_products: bool = True, all_as_weights: bool = False) -> None:
        self.problem = problem = pressures.problem
        self.pressures = pressures
        stated = stated_priors(problem)
        self.weights = Weights(pressures, with_default_priors(problem, stated) if all_as_weights else stated)
        self.values = Values(problem, pressures.spans, self.weights.taken, has_products)
        self.trials = TrialLikelihood(self.weights)
        held = [*(module.raw for module in self.values.modules.values()), *self.weights.parameters]
        self.others = free_variables(problem, without=held, summed=False)

    def __len__(self) -> int:
        return len(self.values) + self.weights.dense

    def split(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its values and its weights, along the last axis."""
        return place[..., : len(self.values)], place[..., len(self.values) :]

    def padded(self, of_values: np.ndarray) -> np.ndarray:
        """With zeros for the weights."""
        return np.append(of_values, np.zeros(self.weights.dense))

    def with_effects(self, weights: np.ndarray) -> np.ndarray:
        """Dense weights as whole vectors of `Weights`."""
        effects = np.zeros((*weights.shape[:-1], len(self.weights) - self.weights.dense))
        return np.concatenate([weights, effects], axis=-1)

    def read(self) -> np.ndarray:
        return np.append(self.values.read(), self.weights.vector[: self.weights.dense])

    def write(self, place: np.ndarray) -> None:
        values, weights = self.split(place)
        self.values.write(values)
        self.weights.write(self.with_effects(weights))

    def angles(self, place: np.ndarray) -> np.ndarray:
        values, weights = self.split(place)
        return np.concatenate([self.values.angles(values), weights], axis=-1)

    def from_angles(self, angles: np.ndarray) -> np.ndarray:
        values, weights = self.split(angles)
        return np.concatenate([self.values.inside(from_angles(values, self.values.rates)), weights], axis=-1)

    def units(self, place: np.ndarray) -> np.ndarray:
        """How fast each entry of a place changes with its angle."""
        values, weights = self.split(place)
        return np.append(np.sqrt(trial_variance(values, self.values.rates)), np.ones(len(weights)))

    def moved(self, place: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Straight in the values themselves, along which competing causes trade off, and short of every bound."""
        values, weights = self.split(place)
        share = self.weights.trusted_share(weights, self.split(step)[1])
        new_values, new_weights = self.split(place + share * step * self.units(place))
        highest = values / (1 - _LONGEST) if self.values.rates else values + _LONGEST * (1 - values)
        return np.append(self.values.inside(new_values.clip((1 - _LONGEST) * values, highest)), new_weights)

    @cached_property
    def shared(self) -> np.ndarray:
        """The numbers of the parameters that are rows of the table: the few that the whole graph has in common."""
        return np.append(self.values.rows, len(self.values) + np.arange(self.weights.dense))

    @property
    def are_all_shared(self) -> bool:
        """But for the chances of the sources."""
        sources = self.values.members.get("sources", ())
        return len(np.union1d(self.shared, sources)) == len(self)

    def named(self, sample: Sample) -> Draws:
        return self.weights.by_name(
            sample.weights, sample.spreads, self.values.by_module(sample.values, sample.numbers)
        )
