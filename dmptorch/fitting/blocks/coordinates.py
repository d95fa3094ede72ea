"""How the weights of a model are laid out as coordinates, each with its prior."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg
from torch import Tensor
from torch.distributions import Distribution

from dmptorch.data.errors import InputError
from dmptorch.fitting.blocks.pressures import Pressures
from dmptorch.fitting.blocks.stated import Stated
from dmptorch.fitting.parameters import unit_rate
from dmptorch.fitting.prior import tail_share
from dmptorch.fitting.start import highest_background, typical_pressure
from dmptorch.fitting.summaries import own_parameters
from dmptorch.models.base import duration_laws, predictors
from dmptorch.models.couplings import Bounded
from dmptorch.models.durations import Duration
from dmptorch.models.regression.predictor import Predictor
from dmptorch.models.regression.specification import FIRST_EXIT

# One unit of a coordinate changes the logarithm of a pressure, or another parameter, by so much.
_SCALE = 4.0
_LEAST_SCALE = 2.0  # of the root mean square over a design's rows, for each of its directions
_SCALE_OF_PROFILE = 0.7  # of the root of a weight, whose prior is then about as wide as a flat one
_SCALES_OF_DURATION = (1.5, 0.7)  # of its logarithm, and of its shape, whose range then has about a uniform prior
_SCALE_OF_IDENTITY = 100.0  # times the typical chance
_SCALE_OF_OWN = 10.0  # times the start of a parameter from outside the package, or 1

_MOST_OWN = 64  # such parameters, each of which costs evaluations of its own in every step
_BACKGROUND_SHARE = 0.2  # of the events, that the centre of a background's prior would cause


class Piece(NamedTuple):
    """Some entries of a parameter, as `link(origin + basis @ vector[span])`.

    Attributes:
        name: among `summaries.named_values`.
        reach: maps a step of its coordinates to about the changes in the logarithms of the pressures.
        level: the step that raises all of its module's pressures by about the factor e, or zeros.
        link: on the last axis, if it is not the identity.
    """

    name: str
    parameter: Tensor
    entries: np.ndarray
    origin: np.ndarray
    basis: np.ndarray
    span: slice
    reach: np.ndarray
    level: np.ndarray
    link: Callable[[Tensor], Tensor] | None

    @property
    def module(self) -> str:
        return self.name.partition(".")[0]

    def at(self, vectors: np.ndarray) -> np.ndarray:
        linear = self.origin + vectors[..., self.span] @ self.basis.T
        return linear if self.link is None else self.link(torch.from_numpy(linear)).numpy()

    def jacobian(self, vector: np.ndarray) -> np.ndarray:
        """`[entries, its coordinates]`."""
        if self.link is None:
            return self.basis
        steps = 1e-5 * np.eye(len(vector))[self.span]
        above, below = self.at(vector + np.stack([steps, -steps]))
        return (above - below).T / 2e-5


class Effects(NamedTuple):
    """Random effects of one kind."""

    name: str
    parameter: Tensor
    span: slice
    broad_share: float  # the prior's weight on a broad component, to which an effect unlike all others belongs
    spread: Tensor  # where the regression keeps their standard deviation
    is_learned: bool  # that is
    prior: Stated | None  # of that

    @property
    def module(self) -> str:
        return self.name.partition(".")[0]


class Coordinates:
    """The dense coordinates come first, scaled so that their default prior is logistic with a curvature of 1.

    The random effects follow, on the scale of the link.

    Attributes:
        dense, size: the number of dense coordinates, and of all.
        densities: by coordinate, the stated priors that take the place of the default one.
        taken: by module of plain values, the mask of the entries that are held here.
        has_own: whether they include parameters from outside the package.
    """

    def __init__(self, pressures: Pressures, stated: list[Stated]) -> None:
        self.pressures = pressures
        self.problem = problem = pressures.problem
        self.model = model = problem.model
        self.pieces: list[Piece] = []
        self.effects: list[Effects] = []
        self.taken: dict[str, Tensor] = {}
        self.dense = 0
        self._stated = stated
        self.densities: dict[int, Callable[[Tensor], Tensor]] = {}
        for name, module in problem.learned_modules.items():
            (self._add_profile if name == "delays" else self._add_plain)(name, module)
        for name, predictor in predictors(model).items():
            self._add_regression(name, predictor)
        for name, law in duration_laws(model).items():
            self._add_duration(f"{name}.raw", law)
        own = own_parameters(model)
        self.has_own = 0 < sum(map(Tensor.numel, own.values())) <= _MOST_OWN
        for name, parameter in own.items() if self.has_own else ():
            scale = _SCALE_OF_OWN * np.abs(flat(parameter)).clip(min=1)
            free = self._add_stated(name, parameter, flat(parameter), scale, _SCALE_OF_OWN / scale)
            self._add(name, parameter, free, flat(parameter)[free], np.diag(scale[free]), np.eye(len(free)) * _SCALE)
        ends = self.dense + np.cumsum([0, *(each.parameter.numel() for each in self.effects)])
        self.effects = [each._replace(span=slice(*ends[k : k + 2])) for k, each in enumerate(self.effects)]
        self.size = int(ends[-1])

    def _add(
        self,
        name: str,
        parameter: Tensor,
        entries: np.ndarray,
        origin: np.ndarray,
        basis: np.ndarray,
        reach: np.ndarray,
        level: np.ndarray | None = None,
        link: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        if len(entries):
            span = slice(self.dense, self.dense + basis.shape[1])
            level = np.zeros(basis.shape[1]) if level is None else level
            self.pieces.append(Piece(name, parameter, entries, origin, basis, span, reach, level, link))
            self.dense = span.stop

    def _stated_for(self, name: str) -> dict[int, Stated]:
        return {each.entry: each for each in self._stated if each.module == name}

    def _add_stated(
        self,
        name: str,
        parameter: Tensor,
        present: np.ndarray,
        scale: np.ndarray,
        effect: np.ndarray,
        encode: Callable[[Tensor], Tensor] = torch.clone,
    ) -> np.ndarray:
        """A piece for each entry with a stated prior. Returns the other entries.

        Args:
            scale: of each entry's coordinate, if its range has no bound.
            effect: about how much one unit of each entry changes the logarithm of a pressure.
        """
        stated = self._stated_for(name)
        for entry, each in stated.items():
            origin, unit = each.start(present[entry]), 1.0 if each.is_bounded else scale[entry]
            basis = np.full((1, int(not each.is_fixed)), unit)
            if not each.is_fixed:
                self.densities[self.dense] = partial(_shifted_density, each, origin, unit)
            reach = basis * (1.0 if each.is_bounded else effect[entry])
            link = partial(_encoded_entry, each, encode)
            self._add(name, parameter, np.array([entry]), np.array([origin]), basis, reach, link=link)
        return np.setdiff1d(np.arange(parameter.numel()), list(stated))

    def _add_plain(self, name: str, module: Bounded) -> None:
        if self._stated_for(name):
            ones = np.ones(module.raw.numel())
            others = self._add_stated(name, module.raw, flat(module.values()), ones, ones, module.encode)
            self.taken[name] = torch.from_numpy(~np.isin(np.arange(len(ones)), others)).view(module.raw.shape)

    def _add_profile(self, name: str, module: Bounded) -> None:
        """Scaling a whole profile changes nothing, so the roots of its weights keep the mean 1."""
        ages = len(module.raw)
        basis = _SCALE_OF_PROFILE * linalg.helmert(ages).T
        self._add(name, module.raw, np.arange(ages), np.ones(ages), basis, _SCALE * basis)

    def _add_duration(self, name: str, law: Duration) -> None:
        """A moment with a stated prior takes the place of one parameter: the mean of the scale, the sd of the shape."""
        if law.raw is None or not law.raw.requires_grad:
            return
        stated = self._stated_for(name)
        origin, scale = flat(law.raw), np.array(_SCALES_OF_DURATION)
        is_free = np.array([entry not in stated or not stated[entry].is_fixed for entry in range(2)])
        for entry, each in stated.items():
            origin[entry], scale[entry] = each.start(law.moments()[entry].item()), 1.0
            if is_free[entry]:
                self.densities[self.dense + is_free[:entry].sum()] = partial(_shifted_density, each, origin[entry], 1)
        basis = np.diag(scale)[:, is_free]
        link = partial(_with_moments, law, stated) if stated else None
        self._add(name, law.raw, np.arange(2), origin, basis, _SCALE * basis, link=link)
        reached = law.moments(torch.from_numpy(self.pieces[-1].at(np.zeros(self.dense))))
        for entry, each in stated.items():
            if isinstance(each.prior, float) and not np.isclose(reached[entry].item(), each.prior, rtol=1e-3):
                raise InputError(
                    f"priors fixes {each.row!r} at {each.prior:g}, which no learned law of up to {len(law.hazards)} "
                    f"steps reaches; start {law.title} from a mean near it, or give it as a list of chances"
                )

    def _add_regression(self, name: str, predictor: Predictor) -> None:
        """The default prior is Zellner's in shape, so it does not depend on the covariates' units or origins."""
        design, is_learned = predictor.design, predictor.weight.requires_grad
        if is_learned:
            self._add_coefficients(f"{name}.weight", predictor)
        stated = self._stated_for(f"{name}.spread")
        kinds = [
            (f"{name}.effects.{k}", values, design.effects[k].labels) for k, values in enumerate(predictor.effects)
        ]
        if design.each_cascade and (is_learned or predictor.spread[-1] > 0):
            kinds.append((f"{name}.cascades", self.pressures.cascade_effects, ()))
        for number, (title, values, labels) in enumerate(kinds):
            prior, spread = stated.get(number), predictor.spread[number]
            if prior is not None and not isinstance(prior.prior, Distribution):
                spread.fill_(prior.prior)
            if values.requires_grad:
                learns = (prior is None or not prior.is_fixed) and (is_learned or not title.endswith("cascades"))
                broad = tail_share(len(values)) * (labels is None and prior is None)
                self.effects.append(Effects(title, values, slice(0), broad, spread, learns, prior))

    def _add_coefficients(self, name: str, predictor: Predictor) -> None:
        typical = self._typical_pressure(name.partition(".")[0])
        origin = predictor.flat_weight(typical)
        norms = np.sqrt(np.square(predictor.rows).mean(axis=0))
        largest = np.abs(predictor.rows).max(axis=0)
        free = self._add_stated(name, predictor.weight, origin, _SCALE / norms, largest)
        if not len(free):
            return
        # The other terms are centred so as to make up for those with a stated value, as for an offset.
        offsets = np.zeros(len(origin))
        for entry, each in self._stated_for(name).items():
            offsets[entry] = float(each.row_at(torch.tensor(each.start(origin[entry])))) - origin[entry]
        rows, norms = predictor.rows[:, free], norms[free]
        origin = origin[free] - np.linalg.lstsq(rows / norms, predictor.rows @ offsets)[0] / norms
        _, singular, axes = np.linalg.svd(rows / norms / np.sqrt(len(rows)), full_matrices=False)
        whitening = (axes.T / singular) @ axes / norms[:, None]
        if predictor.design.link == "identity":
            basis = _SCALE_OF_IDENTITY * predictor.in_link(typical) * whitening
            reach, level = np.zeros((0, len(free))), origin
        else:
            basis = max(_SCALE / np.sqrt(len(norms)), _LEAST_SCALE) * whitening
            reach, level = rows @ basis, np.linalg.lstsq(rows / norms, np.ones(len(rows)))[0] / norms
        level = level * (predictor is not self.model.susceptibility)  # which has no intercept
        self._add(name, predictor.weight, free, origin, basis, reach, np.linalg.lstsq(basis, level, rcond=1e-30)[0])

    def _typical_pressure(self, module: str) -> float:
        """At which a regression's default prior is centred."""
        if module == "couplings":
            return typical_pressure(self.problem)
        if module == "outside":
            return _BACKGROUND_SHARE * highest_background(self.problem)
        return 1.0 if module == "susceptibility" else FIRST_EXIT * unit_rate(self.problem)


def _shifted_density(stated: Stated, origin: float, unit: float, coordinate: Tensor) -> Tensor:
    return stated.log_density(origin + unit * coordinate)


def _encoded_entry(stated: Stated, encode: Callable[[Tensor], Tensor], free: Tensor) -> Tensor:
    return encode(stated.entry_at(free))


def _with_moments(law: Duration, stated: dict[int, Stated], linear: Tensor) -> Tensor:
    wanted = {entry: each.row_at(linear[..., entry]) for entry, each in stated.items()}
    return law.solve(linear, wanted)


def flat(parameter: Tensor) -> np.ndarray:
    return parameter.numpy(force=True).astype(np.float64).ravel()
