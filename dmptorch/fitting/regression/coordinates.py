"""The parameters of a fit as one vector, with their priors.

The vector begins with the dense coordinates, each of which is scaled to a standard logistic prior. Blocks of random
effects follow, on the scale of the link. Every parameter is linear in the vector.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from dmptorch.data.errors import Unsuited
from dmptorch.fitting.parameters import free_entries
from dmptorch.fitting.prior import tail_share
from dmptorch.fitting.problem import Problem
from dmptorch.fitting.start import highest_background, typical_pressure
from dmptorch.inference.engines.base import pressure
from dmptorch.models.base import predictors
from dmptorch.models.couplings import Bounded
from dmptorch.models.durations import Duration
from dmptorch.models.regression.predictor import Predictor, pressure_of_log

FEW = 12
"""The values of a plain module up to which each has a prior of its own. More are drawn from one learned law."""
_PRIOR_SD = np.pi / np.sqrt(6)  # of a dense coordinate
_VAGUE = 0.45  # of that

# The priors' scales are those of the logarithm of a pressure. One unit of a coordinate changes that by so much.
_SCALE = 4.0
_LEAST_SCALE = 2.0  # of the root mean square over a design's rows, for each of its directions
_SCALE_OF_SHAPES = 1.5  # of a profile's weights, and of a duration's scale
_SCALE_OF_TANH = 0.7  # of a duration's shape, whose range then has about a uniform prior
_SCALE_OF_IDENTITY = 100.0  # times the typical chance
_SCALE_OF_OWN = 10.0  # times the start of a parameter from outside the package, or 1
_MOST_OWN = 64  # such parameters
_BACKGROUND_SHARE = 0.2  # of the events, that the centre of a background's prior would cause


class LogPressures(Bounded):
    """Values held as the logarithms of their pressures."""

    def encode(self, values: Tensor) -> Tensor:
        return pressure(values, self.rates).log()

    def values(self) -> Tensor:
        pressures = pressure_of_log(self.raw, self.rates)
        return pressures if self.rates else -(-pressures).expm1()


class Piece(NamedTuple):
    """Some entries of a parameter, as `origin + basis @ vector[span]`."""

    module: str
    parameter: Tensor
    entries: np.ndarray
    origin: np.ndarray
    basis: np.ndarray
    span: slice
    level: np.ndarray  # the change of the vector that raises all of the module's pressures by about the factor e

    @property
    def reported(self) -> np.ndarray:
        """The distinct combinations of its coordinates that a result shows. A profile's scale is not among them."""
        rows = self.basis - self.basis.mean(axis=0) * (self.module == "delays")
        return np.unique(rows[rows.any(axis=1)], axis=0)

    def is_vague(self, rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """For each of some combinations of its coordinates, whether draws of it spread nearly as the prior does."""
        spread = (vectors[..., self.span] @ rows.T).reshape(-1, len(rows)).std(axis=0)
        return spread > _VAGUE * _PRIOR_SD * np.linalg.norm(rows, axis=1)


class Block(NamedTuple):
    """Random effects, which add to some entries of a parameter."""

    module: str
    parameter: Tensor
    entries: np.ndarray
    span: slice
    broad_share: float  # the prior's weight on a broad component, to which a value unlike all others belongs
    spread: Tensor | None  # where a regression keeps their standard deviation
    is_learned: bool = True  # that is


class Coordinates:
    """Attributes:
    model, sources: copies in float64 on the CPU, whose parameters `load` sets.
    cascade_effects: each cascade's own, if a regression has those.
    dense: the number of dense coordinates.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model = copy.deepcopy(problem.model).double().cpu()
        self.pieces: list[Piece] = []
        self.blocks: list[Block] = []
        self.dense = 0
        self.cascade_effects = torch.zeros(len(problem.data), dtype=torch.float64, requires_grad=True)
        self._typical = {
            "couplings": typical_pressure(problem),
            "outside": _BACKGROUND_SHARE * highest_background(problem),
        }
        for name, module in list(self.model.named_children()):
            if isinstance(module, Predictor):
                self._add_regression(name, module)
            elif isinstance(module, Bounded) and module.raw.requires_grad:
                setattr(self.model, name, self._add_plain(name, module, getattr(problem.model, name)))
            elif isinstance(module, Duration) and module.raw is not None and module.raw.requires_grad:
                self._add_piece(name, module.raw, np.diag([_SCALE_OF_SHAPES, _SCALE_OF_TANH]))
        chances = problem.source_chances
        self.sources = None if chances is None else self._add_plain("sources", chances, chances)
        self._add_own()
        ends = self.dense + np.cumsum([0, *(len(block.entries) for block in self.blocks)])
        self.blocks = [block._replace(span=slice(*ends[k : k + 2])) for k, block in enumerate(self.blocks)]
        self.size = int(ends[-1])
        self._parameters = list({id(part.parameter): part.parameter for part in self.parts}.values())
        self._bounded = [
            (piece, predictor.rows[predictor.rows.any(axis=1)], predictor.rates)
            for piece in self.pieces
            if (predictor := predictors(self.model).get(piece.module)) and predictor.design.link == "identity"
        ]

    @property
    def parts(self) -> list[Piece | Block]:
        return [*self.pieces, *self.blocks]

    def load(self, vector: np.ndarray) -> None:
        for piece in self.pieces:
            _flat(piece.parameter)[piece.entries] = piece.origin + piece.basis @ vector[piece.span]
        for block in self.blocks:
            adds = any(piece.parameter is block.parameter for piece in self.pieces)
            values = _flat(block.parameter)
            values[block.entries] = vector[block.span] + (values[block.entries] if adds else 0.0)

    def gradient(self, outputs: Tensor, slopes: np.ndarray, keep_graph: bool = False) -> np.ndarray:
        """Of `outputs @ slopes`, along the vector."""
        gradient = np.zeros(self.size)
        if not outputs.requires_grad or not self.size:
            return gradient
        with torch.enable_grad():
            weighted = (outputs * torch.from_numpy(slopes)).sum()
        found = torch.autograd.grad(weighted, self._parameters, retain_graph=keep_graph, materialize_grads=True)
        of = {id(parameter): each.numpy().ravel() for parameter, each in zip(self._parameters, found, strict=True)}
        for part in self.parts:
            own = of[id(part.parameter)][part.entries]
            gradient[part.span] = own @ part.basis if isinstance(part, Piece) else own
        return gradient

    def log_prior(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """Of the dense coordinates, and its gradient. Its curvature is 1 at the centre, and its pull is bounded."""
        scaled = vector[: self.dense] / np.sqrt(2)
        return float(-2 * np.logaddexp(scaled, -scaled).sum()), -np.sqrt(2) * np.tanh(scaled)

    def margins(self, vector: np.ndarray) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        """Under the identity link: what must stay positive, with its derivative along a span of the vector."""
        found = []
        for piece, rows, rates in self._bounded:
            chances, slopes = rows @ (piece.origin + piece.basis @ vector[piece.span]), rows @ piece.basis
            found += [(piece.span, chances, slopes)] + [(piece.span, 1 - chances, -slopes)] * (not rates)
        return found

    def is_feasible(self, vector: np.ndarray) -> bool:
        return bool(np.isfinite(vector).all()) and all(margin.min() > 0 for _, margin, _ in self.margins(vector))

    def level_of(self, module: str) -> np.ndarray:
        """`Piece.level` as a whole vector, or zeros if the module has no dense coordinates."""
        direction = np.zeros(self.size)
        for piece in (piece for piece in self.pieces if piece.module == module):
            direction[piece.span] = piece.level
        return direction

    @torch.no_grad()
    def write(self, vector: np.ndarray) -> None:
        """Give the problem's own model these values."""
        self.load(vector)
        for name, module in self.problem.learned_modules.items():
            own: Bounded = self.sources if name == "sources" else getattr(self.model, name)  # type: ignore[assignment]
            module.assign(own.values(), free_entries(self.problem, module))
        plain = {f"{name}.raw" for name in self.problem.learned_modules}
        for name, parameter in self.problem.model.named_parameters():
            if parameter.requires_grad and name not in plain:
                parameter.copy_(self.model.get_parameter(name))
        for name, predictor in predictors(self.problem.model).items():
            predictor.spread.copy_(predictors(self.model)[name].spread)

    def _add_piece(
        self,
        module: str,
        parameter: Tensor,
        basis: np.ndarray,
        origin: np.ndarray | None = None,
        entries: np.ndarray | None = None,
        level: np.ndarray | None = None,
    ) -> None:
        """By default all entries, around their present values. `level` is a change of those entries."""
        entries = np.arange(parameter.numel()) if entries is None else entries
        origin = _flat(parameter)[entries].copy() if origin is None else origin
        size = basis.shape[1]
        level = np.zeros(size) if level is None else np.linalg.lstsq(basis, level, rcond=1e-30)[0]
        self.pieces.append(
            Piece(module, parameter, entries, origin, basis, slice(self.dense, self.dense + size), level)
        )
        self.dense += size

    def _add_regression(self, name: str, predictor: Predictor) -> None:
        """The prior is Zellner's in shape, so it does not depend on the covariates' units or origins."""
        design, is_learned = predictor.design, predictor.weight.requires_grad
        if is_learned:
            rows, typical = predictor.rows, self._typical[name]
            norms = np.sqrt(np.square(rows).mean(axis=0))
            _, singular, axes = np.linalg.svd(rows / norms / np.sqrt(len(rows)), full_matrices=False)
            whitening = (axes.T / singular) @ axes / norms[:, None]
            origin = predictor.flat_weight(typical)
            if design.link == "identity":
                scale, level = _SCALE_OF_IDENTITY * predictor.in_link(typical), origin
            else:
                scale = max(_SCALE / np.sqrt(len(norms)), _LEAST_SCALE)
                level = np.linalg.lstsq(rows / norms, np.ones(len(rows)))[0] / norms
            self._add_piece(name, predictor.weight, scale * whitening, origin, level=level)
        for number, (effect, values) in enumerate(zip(design.effects, predictor.effects, strict=True)):
            if values.requires_grad:
                broad = tail_share(len(values)) * (effect.labels is None)
                self.blocks.append(
                    Block(name, values, np.arange(len(values)), slice(0), broad, predictor.spread[number])
                )
        if design.each_cascade and (is_learned or predictor.spread[-1] > 0):
            entries = np.arange(len(self.cascade_effects))
            self.blocks.append(
                Block(name, self.cascade_effects, entries, slice(0), 0.0, predictor.spread[-1], is_learned)
            )

    def _add_plain(self, name: str, module: Bounded, original: Bounded) -> LogPressures:
        own = LogPressures(module.spread(module.values().detach()), module.group, rates=module.rates)
        own.types = module.types
        entries = np.flatnonzero(free_entries(self.problem, original))
        if not len(entries):
            return own
        ones = np.ones(len(entries))
        origin = ones * np.log(self._typical[name]) if name in self._typical else _flat(own.raw)[entries].copy()
        if len(entries) <= FEW or name == "delays":
            scale = _SCALE_OF_SHAPES if name == "delays" else _SCALE
            self._add_piece(name, own.raw, scale * np.eye(len(entries)), origin, entries, ones)
            return own
        columns = [ones]
        if name == "sources" and 0 < len(self.problem.data.hidden) < len(entries):
            columns.append(~self.problem.data.visible)  # the seen sources must not decide for the hidden nodes
        self._add_piece(name, own.raw, _SCALE * np.stack(columns, axis=1), ones * origin.mean(), entries, ones)
        self.blocks.append(Block(name, own.raw, entries, slice(0), tail_share(len(entries)), None))
        return own

    def _add_own(self) -> None:
        """The parameters of a process or a coupling network from outside the package."""
        known = {id(p) for module in self.model.children() if _is_built_in(module) for p in module.parameters()}
        own = {name: p for name, p in self.model.named_parameters() if p.requires_grad and id(p) not in known}
        if (count := sum(map(Tensor.numel, own.values()))) > _MOST_OWN:
            raise Unsuited(
                f"beside a regression a fit learns {_MOST_OWN} parameters of your own, and this model has {count:,}; "
                "freeze them, or train it on log_prob"
            )
        for name, parameter in own.items():
            self._add_piece(name, parameter, np.diag(_SCALE_OF_OWN * np.abs(_flat(parameter)).clip(min=1)))


def _is_built_in(module: nn.Module) -> bool:
    return isinstance(module, Predictor | Bounded | Duration)


def _flat(parameter: Tensor) -> np.ndarray:
    """A view, through which the parameter can be set."""
    return parameter.detach().numpy().reshape(-1)
