"""The block of weights: a regression with its random effects, durations, a profile, and a small module's parameters.

They act on many chances at once, so they have no conjugate prior. A plain value whose prior the user states is among
them too.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from dmptorch.fitting.blocks.coordinates import Coordinates, Effects, Piece, flat
from dmptorch.fitting.blocks.pressures import Pressures
from dmptorch.fitting.blocks.stated import Stated
from dmptorch.fitting.uncertainty import Draws
from dmptorch.models.base import predictors

_LONGEST_STEP = 2.5  # of the logarithm of a pressure
_LEAST_CURVATURE = (0.5, 1e-4)  # that a default prior is taken to have in its tails, and a stated one anywhere


class Weights(Coordinates):
    """The values of the coordinates as one `vector`, which is the one that was last written to the model."""

    def __init__(self, pressures: Pressures, stated: list[Stated]) -> None:
        super().__init__(pressures, stated)
        self.vector = np.zeros(self.size)
        self.parameters = list({id(part.parameter): part.parameter for part in self.parts}.values())
        # The step of a central difference that balances its truncation against rounding.
        self.difference = max((torch.finfo(each.dtype).eps for each in self.parameters), default=0.0) ** (1 / 3) / 4
        self._bounded = [
            (piece, linear.rows[linear.rows.any(axis=1)], linear.rates)
            for piece in self.pieces
            if (linear := predictors(self.model).get(piece.module)) and linear.design.link == "identity"
        ]

    def __len__(self) -> int:
        return len(self.vector)

    @property
    def parts(self) -> list[Piece | Effects]:
        return [*self.pieces, *self.effects]

    @property
    def has_profile(self) -> bool:
        return any(piece.name == "delays" for piece in self.pieces)

    @property
    def shapes_hazard(self) -> bool:
        """Whether some weights may change the hazard that a coupling or a background stands for."""
        return self.has_profile or self.has_own or any(part.module == "susceptibility" for part in self.parts)

    def start(self, with_regressions: bool = False) -> np.ndarray:
        """The vector for the parameters that the model holds. By default a regression starts at its prior's centre."""
        vector = np.zeros(len(self))
        for piece in self.pieces:
            if piece.link is None and (with_regressions or piece.module not in predictors(self.model)):
                held = flat(piece.parameter)[piece.entries]
                held = np.abs(held) / np.abs(held).mean() if piece.name == "delays" else held
                vector[piece.span] = np.linalg.lstsq(piece.basis, held - piece.origin, rcond=1e-30)[0]
        return vector

    @torch.no_grad()
    def write(self, vector: np.ndarray) -> None:
        self.vector = vector
        for piece in self.pieces:
            piece.parameter.view(-1)[piece.entries] = torch.from_numpy(piece.at(vector)).to(piece.parameter)
        for each in self.effects:
            each.parameter.copy_(torch.from_numpy(vector[each.span]))

    def by_name(self, vectors: np.ndarray, spreads: np.ndarray, draws: Draws) -> Draws:
        """Add what `[draws, coordinates]` and `[draws, effects]` stand for to some `draws` of the plain values."""
        found, modules = dict(draws), self.problem.learned_modules

        def rows(name: str, held: Tensor) -> np.ndarray:
            if name not in found:
                found[name] = np.repeat(held.double().numpy(force=True)[None], len(vectors), axis=0)
            return found[name].reshape(len(vectors), -1)

        for piece in self.pieces:
            own = torch.from_numpy(piece.at(vectors))
            if (module := modules.get(piece.name)) is None:
                rows(piece.name, piece.parameter)[:, piece.entries] = own.numpy()
            else:
                rows(piece.name, module.values())[:, piece.entries] = module.decode(own).numpy()
        if self.has_profile:
            found["delays"] /= found["delays"].mean(axis=1, keepdims=True)
        for name, predictor in predictors(self.model).items():
            own_effects = [k for k, each in enumerate(self.effects) if each.module == name]
            if own_effects and predictor.weight.requires_grad:
                found[f"{name}.spread"] = spreads[:, own_effects]
        kept = (each for each in self.effects if each.parameter is not self.pressures.cascade_effects)
        return found | {each.name: vectors[:, each.span] for each in kept}

    def gradient(self, outputs: Tensor, slopes: np.ndarray) -> np.ndarray:
        """Of `outputs @ slopes`, along the vector."""
        gradient = np.zeros(len(self))
        if not outputs.requires_grad or not len(self):
            return gradient
        found = torch.autograd.grad((outputs * torch.from_numpy(slopes)).sum(), self.parameters, materialize_grads=True)
        of = {id(parameter): flat(each) for parameter, each in zip(self.parameters, found, strict=True)}
        for piece in self.pieces:
            gradient[piece.span] = of[id(piece.parameter)][piece.entries] @ piece.jacobian(self.vector)
        for each in self.effects:
            gradient[each.span] = of[id(each.parameter)]
        return gradient

    def log_prior(self, vector: np.ndarray, weight: float = 1.0) -> tuple[float, np.ndarray]:
        """Of the dense coordinates, and its gradient. `weight` scales the default priors, whose pull is bounded."""
        scaled = vector[: self.dense] / np.sqrt(2)
        values = -2 * weight * np.logaddexp(scaled, -scaled)
        gradient = -np.sqrt(2) * weight * np.tanh(scaled)
        for number, density in self.densities.items():
            place = torch.tensor(vector[number], requires_grad=True)
            value = density(place)
            values[number], gradient[number] = value.item(), torch.autograd.grad(value, place)[0].item()
        return float(values.sum()), gradient

    def prior_curvature(self, vector: np.ndarray, weight: float = 1.0) -> np.ndarray:
        """The diagonal. It is kept positive, so that a Newton step is finite."""
        below, above = (self.log_prior(vector + step, weight)[1] for step in (-1e-4, 1e-4))
        least = np.full(self.dense, weight * _LEAST_CURVATURE[0])
        least[list(self.densities)] = _LEAST_CURVATURE[1]
        return np.maximum((below - above) / 2e-4, least)

    def margins(self, vector: np.ndarray) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        """Under the identity link: what must stay positive, with its derivative along a span of the vector."""
        found = []
        for piece, rows, rates in self._bounded:
            chances, slopes = rows @ piece.at(vector), rows @ piece.basis
            found += [(piece.span, chances, slopes)] + [(piece.span, 1 - chances, -slopes)] * (not rates)
        return found

    def is_feasible(self, vector: np.ndarray) -> bool:
        return bool(np.isfinite(vector).all()) and all(margin.min() > 0 for _, margin, _ in self.margins(vector))

    def trusted_share(self, vector: np.ndarray, step: np.ndarray) -> float:
        """The part of a step that keeps every chance in its range, and changes none by a large factor."""
        changes = [np.abs(piece.reach @ step[piece.span]).max(initial=0) for piece in self.pieces]
        share = _LONGEST_STEP / max(np.abs(step[self.dense :]).max(initial=0), _LONGEST_STEP, *changes)
        for span, margins, slopes in self.margins(vector):
            share = min(share, 0.9 / max(float((-(slopes @ step[span]) / margins).max()), 0.9))
        return float(share)

    def level_of(self, module: str) -> np.ndarray:
        """`Piece.level` as a whole vector, or zeros if the module has none."""
        direction = np.zeros(len(self))
        for piece in (piece for piece in self.pieces if piece.module == module):
            direction[piece.span] = piece.level
        return direction
