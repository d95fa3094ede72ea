"""A regression's linear predictor, as a module."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor, nn

from dmptorch.data.errors import InputError
from dmptorch.io.archive import pack_label, unpack_label

CASCADE, ITEM, STEP = AXES = range(3)
"""Along which a predictor varies. An item is an edge of the couplings, and otherwise a node."""
LINKS = ("cloglog", "logit", "identity")

HIGHEST = 30.0  # a pressure in one step, so that no chance rounds to 1
_LARGEST_LOG = 300.0  # of a rate, which keeps it finite

CODING_KEY = "coding"
_DIFFERENCES = {  # that each hash in a state dict tells
    "signature": "another link, other terms or other levels",
    CODING_KEY: "other means, scales, knots or categories",
}


class Effect(NamedTuple):
    """A random effect: one value for each level of a column, drawn from a normal law with mean 0."""

    name: str
    axis: int
    level: np.ndarray  # of each place on the axis
    labels: tuple[Any, ...] | None  # of the levels; `None` if each item is its own


class Covariate(NamedTuple):
    """A column that a formula reads, as built-in values."""

    name: str
    axis: int
    values: np.ndarray  # for each pattern of the axis: a number, or the place of its category
    categories: tuple[Any, ...] | None


class Design(NamedTuple):
    """What the tables say, as numbers. Places on an axis that have the same covariates share a pattern."""

    formula: str
    link: str
    terms: tuple[str, ...]
    factors: tuple[tuple[int, ...], ...]  # the columns that each term of the formula made
    matrix: np.ndarray  # [cascade patterns, item patterns, step patterns, terms]
    patterns: tuple[np.ndarray, ...]  # for each axis, the pattern of each place on it
    effects: tuple[Effect, ...]
    each_cascade: bool  # whether each cascade has an effect of its own too. No model keeps those
    cascades: tuple[Any, ...] | None  # their names, if their covariates are used
    times: np.ndarray | None  # at which the rows of the calendar begin, if it is used
    dated: bool
    coding: str  # the means, knots and categories that the formula took from the tables; empty if none is known
    title: str  # of its rows, as in `background[term]`; empty for the couplings, whose rows are their terms
    offset: np.ndarray | None  # the sum of the terms in `offset()`, as `matrix` without its last axis
    covariates: tuple[Covariate, ...] | None  # that the formula reads; `None` if they were not kept


class Occasions(NamedTuple):
    """Where some cascades lie on the axes of a predictor. `None` stands for the average over an axis."""

    rows: np.ndarray | None = None  # [M], in the table of cascades
    steps: np.ndarray | None = None  # [M or 1, N or 1, B], in the calendar
    effects: Tensor | None = None  # [M], each cascade's own


class Predictor(nn.Module):
    """For a cascade `c`, an edge or node `i` and a step `t`, with covariates `x` and random effects `u`:

        link(chance) = x[c, i, t] @ weight + offset[c, i, t] + sum_k u_k[level of (c, i, t)]

    Attributes:
        weight: `[terms]`, the coefficients.
        effects: the levels of each of `design.effects`.
        spread: the standard deviation of each of `varying`. `fit` learns it, and gradients do not reach it.
    """

    spread: Tensor

    def __init__(self, design: Design, rates: bool) -> None:
        super().__init__()
        self.design, self.rates = design, rates
        self.weight = nn.Parameter(torch.zeros(len(design.terms), dtype=torch.float64))
        sizes = (int(effect.level.max()) + 1 for effect in design.effects)
        self.effects = nn.ParameterList(torch.zeros(size, dtype=torch.float64) for size in sizes)
        self.register_buffer("spread", torch.zeros(len(self.varying), dtype=torch.float64))

    def __deepcopy__(self, memo: dict[int, Any]) -> Predictor:
        """Copies share the design, which never changes."""
        memo[id(self.design)] = self.design
        other = memo[id(self)] = copy.copy(self)
        other.__dict__ = copy.deepcopy(self.__dict__, memo)
        return other

    @property
    def terms(self) -> tuple[str, ...]:
        return self.design.terms

    def row_of(self, term: str) -> str:
        """The name of a term, or of a random effect, in a fit's tables."""
        return f"{self.design.title}[{term}]" if self.design.title else term

    @property
    def varying(self) -> tuple[str, ...]:
        return (*(effect.name for effect in self.design.effects), *["cascade"] * self.design.each_cascade)

    @property
    def by_cascade(self) -> bool:
        return self.design.cascades is not None or self.design.each_cascade

    @property
    def by_step(self) -> bool:
        return self.design.times is not None

    @property
    def rows(self) -> np.ndarray:
        """`[patterns, terms]`, the design's distinct rows."""
        return self.design.matrix.reshape(-1, len(self.terms))

    @property
    def are_ratios(self) -> np.ndarray:
        """The mask of the terms that compare. The others set a level, as their columns add up to the intercept's."""
        mask = np.ones(len(self.terms), dtype=bool)
        for columns in self.design.factors:
            mask[list(columns)] = not np.allclose(self.rows[:, columns].sum(axis=1), 1)
        return mask

    def forward(self) -> Tensor:
        """`[items]` chances or rates, at the average covariates of the cascades and steps, without their effects."""
        return self.chances(Occasions())[0, :, 0]

    def chances(self, occasions: Occasions) -> Tensor:
        """`[M or 1, items, B or 1]`."""
        places = self.places(occasions)
        fixed = self.fixed()
        for axis in (axis for axis in AXES if places[axis] is None and fixed.shape[axis] > 1):
            pattern = torch.from_numpy(self.design.patterns[axis]).to(fixed.device)
            fixed = fixed.index_select(axis, pattern).mean(axis, keepdim=True)
        linear = self.linear(fixed, self.indices(occasions))
        if self.design.each_cascade and occasions.effects is not None:
            linear = linear + occasions.effects.to(linear)[:, None, None]
        shape = np.broadcast_shapes(linear.shape, *(place.shape for place in places if place is not None))
        return self.chances_at(linear).expand(shape)

    def fixed(self) -> Tensor:
        """The predictor without its random effects, for every combination of the axes' patterns."""
        linear, offset = torch.from_numpy(self.design.matrix).to(self.weight) @ self.weight, self.design.offset
        return linear if offset is None else linear + torch.from_numpy(offset).to(linear)

    def levels_by_cascade(self) -> Tensor:
        """`[cascades]`, each one's predictor at the mean of the other axes' patterns, without an effect of its own."""
        levels = self.fixed().mean(dim=(ITEM, STEP))[self.design.patterns[CASCADE]]
        pairs = zip(self.design.effects, self.effects, strict=True)
        return sum((values[effect.level] for effect, values in pairs if effect.axis == CASCADE), levels)

    def places(self, occasions: Occasions) -> tuple[np.ndarray | None, ...]:
        """On each axis. They broadcast to `[M, items, B]`."""
        rows = None if occasions.rows is None else occasions.rows[:, None, None]
        return rows, np.arange(len(self.design.patterns[ITEM]))[None, :, None], occasions.steps

    def indices(self, occasions: Occasions) -> list[np.ndarray | None]:
        """The entry of `fixed` at each of the `places`, and then the level of each effect that they have."""
        places, design = self.places(occasions), self.design
        sizes = [1 if place is None else size for place, size in zip(places, design.matrix.shape, strict=False)]
        patterns = [
            np.zeros((1, 1, 1), dtype=np.int64) if size == 1 else pattern[place]
            for size, place, pattern in zip(sizes, places, design.patterns, strict=True)
        ]
        levels = [None if places[each.axis] is None else each.level[places[each.axis]] for each in design.effects]
        return [np.ravel_multi_index(patterns, sizes), *levels]

    def linear(self, fixed: Tensor, indices: Sequence[np.ndarray | None]) -> Tensor:
        tables = zip((fixed.flatten(), *self.effects), indices, strict=True)
        parts = (_taken(values, index) for values, index in tables if index is not None)
        first, *others = sorted(parts, key=Tensor.numel)  # so that only the last sum has the full size
        return sum(others, first)

    def chances_at(self, linear: Tensor) -> Tensor:
        """The inverse of the link."""
        if self.design.link == "identity":
            return linear
        pressure = self.pressures_at(linear)
        return pressure if self.rates else -(-pressure).expm1()

    def pressures_at(self, linear: Tensor) -> Tensor:
        """The rates, or `-log(1 - chance)`."""
        if self.design.link == "identity":
            return linear if self.rates else -(-linear).log1p()
        if self.design.link == "logit":
            return nn.functional.softplus(linear.clamp(max=HIGHEST), threshold=HIGHEST)
        return pressure_of_log(linear, self.rates)

    def in_link(self, pressure: float) -> float:
        """The value of the predictor that gives this pressure."""
        chance = pressure if self.rates else -float(np.expm1(-pressure))
        return {"cloglog": np.log(pressure), "logit": special.logit(chance), "identity": chance}[self.design.link]

    def flat_weight(self, pressure: float) -> np.ndarray:
        """The coefficients that come nearest to giving every row this pressure, and give none a negative one."""
        rows = self.rows[self.rows.any(axis=1)]
        scale = np.abs(rows).max(axis=0)
        weight = np.linalg.lstsq(rows / scale, np.ones(len(rows)))[0]
        if self.design.link == "identity" and (rows / scale @ weight).min() <= 0:
            found = optimize.linprog(
                (rows / scale).sum(axis=0), -rows / scale, -np.ones(len(rows)), bounds=(None, None)
            )
            if not found.success:
                raise InputError(
                    f"no coefficients of {self.design.formula!r} make every chance positive under the identity link; "
                    "add an intercept, or use the link 'cloglog'"
                )
            weight = found.x
        if self.design.link == "identity":
            weight = weight / (rows / scale @ weight).max()
        return weight / scale * self.in_link(pressure) - self._against_offset()

    def _against_offset(self) -> np.ndarray | float:
        """The coefficients that come nearest to the offsets."""
        if self.design.offset is None:
            return 0.0
        scale = np.abs(self.rows).max(axis=0)
        return np.linalg.lstsq(self.rows / scale, self.design.offset.ravel())[0] / scale

    def restricted(self, items: np.ndarray) -> Predictor:
        """For only some of the items, with the same parameters."""
        design, other = self.design, copy.deepcopy(self)
        patterns = tuple(pattern[items] if axis == ITEM else pattern for axis, pattern in enumerate(design.patterns))
        effects = tuple(
            each._replace(level=each.level[items]) if each.axis == ITEM else each for each in design.effects
        )
        other.design = design._replace(patterns=patterns, effects=effects)
        return other

    def packed(self) -> dict[str, Any]:
        """The design is kept as numbers, so loading it evaluates no formula."""
        design = self.design
        return design._asdict() | {
            "matrix": torch.from_numpy(design.matrix),
            "patterns": [torch.from_numpy(pattern) for pattern in design.patterns],
            "effects": [
                (each.name, each.axis, torch.from_numpy(each.level), pack_label(each.labels)) for each in design.effects
            ],
            "cascades": pack_label(design.cascades),
            "times": None if design.times is None else torch.from_numpy(design.times),
            "offset": None if design.offset is None else torch.from_numpy(design.offset),
            "covariates": design.covariates
            and [
                (each.name, each.axis, torch.from_numpy(each.values), pack_label(each.categories))
                for each in design.covariates
            ],
            "rates": self.rates,
            "state": {name: held.cpu() for name, held in self.state_dict().items()},
            "learned": self.weight.requires_grad,
        }

    @classmethod
    def unpacked(cls, packed: dict[str, Any]) -> Predictor:
        design = Design(**{name: packed[name] for name in Design._fields})._replace(
            matrix=packed["matrix"].numpy(),
            patterns=tuple(pattern.numpy() for pattern in packed["patterns"]),
            effects=tuple(
                Effect(name, axis, level.numpy(), unpack_label(labels))
                for name, axis, level, labels in packed["effects"]
            ),
            cascades=unpack_label(packed["cascades"]),
            times=None if packed["times"] is None else packed["times"].numpy(),
            offset=None if packed["offset"] is None else packed["offset"].numpy(),
            covariates=packed["covariates"]
            and tuple(
                Covariate(name, axis, values.numpy(), unpack_label(categories))
                for name, axis, values, categories in packed["covariates"]
            ),
        )
        predictor = cls(design, packed["rates"]).to(packed["state"]["weight"].dtype)
        predictor.load_state_dict(packed["state"])
        return predictor.requires_grad_(packed["learned"])

    def _signatures(self) -> dict[str, Tensor]:
        """Hashes of what the values stand for, as one float for each byte so that casting a state dict keeps them."""
        design = self.design
        levels = [(each.name, None if each.labels is None else list(map(str, each.labels))) for each in design.effects]
        texts = {"signature": repr((design.link, design.terms, levels)), CODING_KEY: design.coding}
        hashes = {name: hashlib.blake2b(text.encode(errors="replace"), digest_size=6) for name, text in texts.items()}
        return {name: torch.tensor(list(hashes[name].digest()), dtype=torch.float32) for name in texts if texts[name]}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: held for name, held in self._signatures().items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        own = self._signatures()
        for name, other in _DIFFERENCES.items():
            saved = state_dict.pop(prefix + name, None)
            if saved is not None and name in own and not torch.equal(saved.float().round().cpu(), own[name]):
                raise InputError(
                    f"the state dict is from a regression with {other} than {self.design.formula!r} has here; build "
                    "the model from the same formula and tables, or write constants into the formula, as in I(age - 40)"
                )
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        return f"{self.design.formula!r}, link={self.design.link!r}, varying={self.varying}"


def pressure_of_log(logarithm: Tensor, rates: bool) -> Tensor:
    return logarithm.clamp(max=_LARGEST_LOG if rates else float(np.log(HIGHEST))).exp()


def _taken(values: Tensor, index: np.ndarray) -> Tensor:
    """`values[index]`, whose gradient is several times faster this way."""
    return values.index_select(0, torch.from_numpy(index.ravel()).to(values.device)).view(index.shape)
