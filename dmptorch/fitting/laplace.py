"""The posterior near an optimum, as a normal distribution of the angles."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from dmptorch.fitting.prior import from_angles
from dmptorch.fitting.summaries import named_values
from dmptorch.fitting.surface import Border, Point, Surface
from dmptorch.fitting.uncertainty import Draws, draws_to_keep
from dmptorch.kernels.random import Stream, key

_CONTESTED = 0.02  # the weight of a rival from which it can make an unknown unidentifiable
_FAR = 3.0  # standard errors by which it must then differ there


class Modes(NamedTuple):
    """Optima that are about as good as the best, each in some part of the graph."""

    weights: np.ndarray  # [modes, unknowns], the chance that it is right and the best is not
    values: np.ndarray  # [modes, unknowns]
    others: np.ndarray  # [modes, other parameters]


@dataclass(frozen=True, eq=False)
class Laplace:
    """The model must hold the parameters of `point`.

    Attributes:
        inverse: the flat blocks of the unknowns' covariance, given all else.
        noise: the variance that sampling left in each unknown.
        ridges: further deviations, as `with_ridges` gives them.
    """

    surface: Surface
    point: Point
    inverse: np.ndarray
    modes: Modes | None = None
    noise: np.ndarray | float = 0.0
    ridges: np.ndarray | None = None

    @cached_property
    def border(self) -> Border | None:
        return self.surface.border(self.point, self.inverse)

    @cached_property
    def local_variance(self) -> np.ndarray:
        """Of each unknown's angle, around this optimum."""
        variance = self.inverse[self.surface.unknowns.blocks.diagonal] + self.noise
        if self.ridges is not None:
            variance = variance + np.square(self.ridges).sum(axis=0)
        return variance if self.border is None else variance + self.border.added_variance

    @property
    def variance(self) -> np.ndarray:
        """With the distances to the other modes."""
        return self.local_variance + (0.0 if self.modes is None else (self.modes.weights * self._gaps**2).max(axis=0))

    @property
    def contested(self) -> np.ndarray:
        """The mask of the unknowns that another mode puts far away."""
        if self.modes is None:
            return np.zeros(len(self.point.values), dtype=bool)
        return ((self.modes.weights > _CONTESTED) & (self._gaps**2 > _FAR**2 * self.local_variance)).any(axis=0)

    def draws(self) -> Draws:
        """Those that a result keeps. If there are too many unknowns for a useful number, only a reaction's."""
        unknowns = self.surface.unknowns
        if count := draws_to_keep(len(unknowns)):
            return self.scattered(count // 2, 1.0)
        if "reaction" not in unknowns.names or self.ridges is None:
            return {}
        own = unknowns.members[unknowns.names.index("reaction")]
        rng = np.random.default_rng(key(self.surface.problem.seed, Stream.DRAWS))
        deviations = rng.standard_normal((draws_to_keep(len(own)), len(self.ridges))) @ self.ridges[:, own]
        return {"reaction": from_angles(unknowns.angles(self.point.values[own]) + deviations, False, reflect=True)}

    def scattered(self, pairs: int, spread: float) -> Draws:
        """Draws in pairs on opposite sides of a mode, at `spread` times the posterior's distances."""
        surface, unknowns = self.surface, self.surface.unknowns
        rng = np.random.default_rng(key(surface.problem.seed, Stream.DRAWS))
        deviations = unknowns.blocks.correlated(self.inverse, rng.standard_normal((pairs, len(unknowns))))
        deviations += np.sqrt(self.noise) * rng.standard_normal(deviations.shape)
        if self.ridges is not None:
            deviations += np.einsum("dk,kp->dp", rng.standard_normal((pairs, len(self.ridges))), self.ridges)
        of_others = np.zeros((pairs, len(surface.others)))
        if self.border is not None:
            of_others = rng.standard_normal(of_others.shape) @ self.border.root.T
            deviations += np.einsum("dk,pk->dp", of_others, self.border.response)
        angles = np.tile(unknowns.angles(self.point.values), (2 * pairs, 1))
        others = np.tile(surface.others.read().numpy(), (2 * pairs, 1))
        if self.modes is not None:
            levels = (np.arange(2 * pairs)[:, None] + 0.5) / (2 * pairs)
            for number in np.argsort(-self.modes.weights.max(axis=1)):  # so that a rare mode is not written over
                is_taken = levels < self.modes.weights[number]
                angles = np.where(is_taken, unknowns.angles(self.modes.values[number]), angles)
                others[is_taken.any(axis=1)] = self.modes.others[number]
        signs = spread * np.tile([1.0, -1.0], pairs)[:, None]
        angles += signs * deviations.repeat(2, axis=0)
        draws = unknowns.by_module(unknowns.inside(from_angles(angles, unknowns.rates, reflect=True)))
        return draws if self.border is None else draws | self._by_name(others + signs * of_others.repeat(2, axis=0))

    def _by_name(self, others: np.ndarray) -> Draws:
        """From draws of the other parameters. The model is left as it was."""
        variables, model = self.surface.others, self.surface.problem.model
        if self.surface.learns_profile:
            return {"delays": np.square(others) / np.square(others).mean(axis=1, keepdims=True)}
        centre = variables.read()
        drawn = []
        for row in torch.from_numpy(others):
            variables.write(row)
            drawn.append({name: values.copy() for name, values in named_values(model).items()})
        variables.write(centre)
        names = [name for name in drawn[0] if name not in self.surface.unknowns.names]
        return {name: np.stack([each[name] for each in drawn]) for name in names}

    @cached_property
    def _gaps(self) -> np.ndarray:
        assert self.modes is not None
        angles = self.surface.unknowns.angles
        return angles(self.modes.values) - angles(self.point.values)
