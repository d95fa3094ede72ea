"""Every distinct chance of a trial in a fit, as one vector of pressures.

A pressure is `-log(1 - chance)`, or a rate. Under a regression, the edges, nodes, cascades and steps with the same
covariates share an entry, so the cost of an evaluation follows the distinct covariates and not the size of the data.
Without one, the entries are those of `Dynamics.cells`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.errors import Unsuited
from dmptorch.fitting.problem import Problem
from dmptorch.inference.dynamics import PARTS, Structure
from dmptorch.inference.engines.base import pressure
from dmptorch.models.base import (
    BaseProcess,
    dynamics_of,
    has_varying_background,
    hazard_of,
    predictors,
    structure_of,
    with_hazard,
)
from dmptorch.models.occasions import kinds_of, occasions_of
from dmptorch.models.regression.predictor import Occasions, Predictor

MOST_CELLS = 5e7
"""Over all kinds of cascade, or over all cascades where an engine needs each one's own."""


class _Rows:
    """The distinct values of a regression's predictor on some occasions.

    Attributes:
        row: the number of the value at each place. It broadcasts to `[kinds, items, B]`.
    """

    def __init__(self, predictor: Predictor, occasions: Occasions, cascade_effects: Tensor) -> None:
        self.predictor, self.cascade_effects = predictor, cascade_effects
        indices = [index for index in predictor.indices(occasions) if index is not None]
        if predictor.design.each_cascade:
            indices.append(np.arange(len(cascade_effects))[:, None, None])
        self.row = np.zeros((1, 1, 1), dtype=np.int64)
        for index in sorted(indices, key=np.size):
            keys = self.row * (index.max() + 1) + index
            _, first, row = np.unique(keys, return_index=True, return_inverse=True)
            self.row = row.reshape(keys.shape)
        self.indices = [
            np.broadcast_to(index, self.row.shape)[np.unravel_index(first, self.row.shape)] for index in indices
        ]

    def linear(self) -> Tensor:
        predictor = self.predictor
        linear = predictor.linear(predictor.fixed(), self.indices[: 1 + len(predictor.effects)])
        if predictor.design.each_cascade:
            return linear + self.cascade_effects.index_select(0, torch.from_numpy(self.indices[-1])).to(linear)
        return linear


def spans_of(structure: Structure, problem: Problem) -> dict[str, slice]:
    """Where the `"hazard"` and each of the `PARTS` lie among the cells."""
    sources = problem.topology.num_nodes * (problem.source_chances is not None)
    return _spans(structure.sizes | {"hazard": structure.possible.size, "source": sources})


def _spans(sizes: dict[str, int]) -> dict[str, slice]:
    names = ("hazard", *PARTS)
    ends = accumulate((sizes.get(name, 0) for name in names), initial=0)
    return {name: slice(*pair) for name, pair in zip(names, pairwise(ends), strict=True)}


def has_covariates(model: BaseProcess) -> bool:
    """Whether its chances follow from tables about the edges, nodes, cascades or steps."""
    return bool(predictors(model)) or has_varying_background(model)


class Pressures:
    """Calling it gives the vector, in float64, at the parameters that the model holds.

    Attributes:
        structure: of one kind's dynamics.
        spans: of the `"hazard"` and of each of the `PARTS`.
        kind: `[M]`, a number that cascades with the same chances share.
        place: `[kinds, cells]`, the entry for each of `Dynamics.cells`; `None` without covariates.
        cascade_effects: each cascade's own, if a regression has those.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model = problem.model
        self.structure = structure_of(problem.model)
        self.spans = spans_of(self.structure, problem)
        self.kind = np.zeros(len(problem.data), dtype=np.int64)
        self.place: np.ndarray | None = None
        self.cascade_effects = torch.zeros(len(problem.data), dtype=torch.float64, requires_grad=True)
        if has_covariates(problem.model):
            self._merge_cells()

    def _merge_cells(self) -> None:
        model, data = self.model, self.problem.data
        regressions = predictors(model)
        each_its_own = any(predictor.design.each_cascade for predictor in regressions.values())
        self.kind = np.arange(len(data)) if each_its_own else kinds_of(model, data)
        longest_first = np.argsort(-data.events.end, kind="stable")
        examples = data.take(longest_first[np.unique(self.kind[longest_first], return_index=True)[1]])
        occasions = {name: occasions_of(predictor, examples) for name, predictor in regressions.items()}
        if (steps := occasions.get("outside", Occasions()).steps) is not None:
            is_watched = np.arange(1, steps.shape[2] + 1) < examples.events.end[:, None, None]
            occasions["outside"] = occasions["outside"]._replace(steps=np.where(is_watched, steps, steps[..., :1]))
            sizes = self.structure.sizes | {"background": data.num_nodes * steps.shape[2]}
            self.structure = replace(self.structure, sizes=sizes, background_rows=steps.shape[2])
        require_cells(len(examples), self.structure.first_cells["source"])
        self._rows = {
            name: _Rows(predictor, occasions[name], self.cascade_effects) for name, predictor in regressions.items()
        }
        self._is_scaled = model.susceptibility is not None
        self._has_plain_hazard = (
            type(model).hazard is BaseProcess.hazard and model.contacts is None and not self._is_scaled
        )
        parts = self._parts()
        self.spans = _spans({name: part.numel() for name, part in parts.items()})
        self.place = np.hstack([self._place(name, part, len(examples)) for name, part in parts.items()])

    def __call__(self) -> Tensor:
        if self.place is None:
            cells = self._cells()
            return cells.where(torch.from_numpy(self.is_rate), pressure(cells, False))
        return torch.cat([part.flatten().cpu().double() for part in self._parts().values()])

    def __len__(self) -> int:
        return self.spans["source"].stop

    @cached_property
    def is_rate(self) -> np.ndarray:
        """The mask of the entries that are rates."""
        return (np.arange(len(self)) < self.spans["source"].start) & self.model.continuous

    @torch.no_grad()
    def chances(self) -> np.ndarray:
        """Or rates, for the same entries."""
        return self._cells().numpy() if self.place is None else self.to_chances(self().numpy())

    def to_chances(self, pressures: np.ndarray) -> np.ndarray:
        return np.where(self.is_rate, pressures, -np.expm1(-pressures))

    def _cells(self) -> Tensor:
        cells, sources = dynamics_of(self.model).cells.cpu().double(), self.problem.source_chances
        return cells if sources is None else torch.cat([cells, sources()])

    def by_design_row(self, name: str, values: np.ndarray) -> np.ndarray:
        """Sums of one value an entry, over each of the `Predictor.rows` of the couplings or of the background."""
        rows, own = self._rows[name], values[self.spans["hazard" if name == "couplings" else "background"]]
        row = np.arange(len(rows.indices[0]))
        if name == "couplings" and not self._has_plain_hazard:
            row = self._row_of_edges().ravel()
        if name == "outside" and self._is_scaled:
            row = self._row_of_nodes().ravel()
        return np.bincount(rows.indices[0][row], own.reshape(len(row), -1).sum(axis=1), len(rows.predictor.rows))

    def _parts(self) -> dict[str, Tensor]:
        """In the order of the cells. A regression gives only its distinct values, if the cells are those."""
        model, sources = self.model, self.problem.source_chances
        couplings, outside = self._rows.get("couplings"), self._rows.get("outside")
        if couplings is None:
            alpha = model.alpha
            hazard = pressure(hazard_of(model, alpha if alpha.ndim == 2 else alpha[:, None]), model.continuous)
        elif self._has_plain_hazard:
            hazard = couplings.predictor.pressures_at(couplings.linear())
        else:
            chance = couplings.predictor.chances_at(couplings.linear())[self._row_of_edges()]
            hazard = pressure(hazard_of(model, chance if len(chance) > 1 else chance[0]), model.continuous)
        dynamics = with_hazard(model, hazard, model.background if outside is None else None)
        parts = {"hazard": hazard}
        if outside is not None:
            parts["background"] = outside.predictor.pressures_at(outside.linear())
        if outside is not None and model.susceptibility is not None:
            parts["background"] = parts["background"][self._row_of_nodes()] * model.susceptibility()[:, None]
        for name in (name for name in PARTS if getattr(dynamics, name) is not None):
            parts[name] = pressure(getattr(dynamics, name), model.continuous)
        return parts if sources is None else parts | {"source": pressure(sources(), False)}

    def _row_of_edges(self) -> np.ndarray:
        """`[kinds or 1, E, 1]`."""
        row = self._rows["couplings"].row
        return np.broadcast_to(row, (len(row), len(self.structure.possible), 1)).copy()

    def _row_of_nodes(self) -> np.ndarray:
        """`[kinds or 1, N, B]`, of the background."""
        row = self._rows["outside"].row
        shape = len(row), self.model.graph.num_nodes, max(self.structure.background_rows, 1)
        return np.broadcast_to(row, shape).copy()

    def _place(self, name: str, part: Tensor, kinds: int) -> np.ndarray:
        if name == "hazard" and "couplings" in self._rows and self._has_plain_hazard:
            place = self._row_of_edges()
        elif name == "background" and "outside" in self._rows:
            place = np.arange(part.numel()).reshape(part.shape) if self._is_scaled else self._row_of_nodes()
        else:
            place = np.arange(part.numel()).reshape(len(part) if part.ndim == 4 else 1, -1)
        place = place.reshape(len(place), -1).astype(np.int32) + self.spans[name].start
        return np.broadcast_to(place, (kinds, place.shape[1]))


def require_cells(cascades: int, cells: int) -> None:
    if cascades * cells > MOST_CELLS and cascades > 1:
        raise Unsuited(
            f"{cascades:,} cascades have chances of their own on {cells:,} edges, nodes and steps, and a fit holds "
            f"{MOST_CELLS:.0e} in all; round the cascades' covariates, use longer steps, or train on log_prob"
        )
