"""Every distinct chance of a trial in a fit, as one vector of pressures.

A pressure is `-log(1 - chance)`, or a rate. Edges, nodes, cascades and steps with the same covariates share an entry,
so the cost of an evaluation follows the distinct covariates and not the size of the data.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.errors import Unsuited
from dmptorch.fitting.regression.coordinates import Coordinates
from dmptorch.inference.dynamics import PARTS
from dmptorch.inference.engines.base import pressure
from dmptorch.models.base import BaseProcess, hazard_of, predictors, structure_of, with_hazard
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
            return linear + self.cascade_effects.index_select(0, torch.from_numpy(self.indices[-1]))
        return linear


class Pressures:
    """Calling it gives the vector at the values that the coordinates last loaded.

    Attributes:
        kind: `[M]`, a number that cascades with the same chances share.
        place: `[kinds, cells]`, the entry of the vector for each of `Dynamics.cells`.
        structure: of one kind's dynamics.
        is_rate: the mask of the entries that are rates.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        model, data = coordinates.model, coordinates.problem.data
        regressions = predictors(model)
        each_its_own = any(predictor.design.each_cascade for predictor in regressions.values())
        self.kind = np.arange(len(data)) if each_its_own else kinds_of(model, data)
        longest_first = np.argsort(-data.events.end, kind="stable")
        examples = data.take(longest_first[np.unique(self.kind[longest_first], return_index=True)[1]])
        occasions = {name: occasions_of(predictor, examples) for name, predictor in regressions.items()}
        self.structure = structure_of(model)
        if (steps := occasions.get("outside", Occasions()).steps) is not None:
            is_watched = np.arange(1, steps.shape[2] + 1) < examples.events.end[:, None, None]
            occasions["outside"] = occasions["outside"]._replace(steps=np.where(is_watched, steps, steps[..., :1]))
            sizes = self.structure.sizes | {"background": data.num_nodes * steps.shape[2]}
            self.structure = replace(self.structure, sizes=sizes, background_rows=steps.shape[2])
        require_cells(len(examples), self.structure.first_cells["source"])
        self._rows = {
            name: _Rows(predictor, occasions[name], coordinates.cascade_effects)
            for name, predictor in regressions.items()
        }
        self._has_plain_hazard = type(model).hazard is BaseProcess.hazard and model.contacts is None
        coordinates.load(np.zeros(coordinates.size))
        parts = self._parts()
        self._first = dict(zip(parts, np.cumsum([0, *map(Tensor.numel, parts.values())]).tolist(), strict=False))
        self.is_rate = np.concatenate(
            [np.full(part.numel(), model.continuous and name != "source") for name, part in parts.items()]
        )
        self.place = np.hstack([self._place(name, part, len(examples)) for name, part in parts.items()])

    def __call__(self) -> Tensor:
        return torch.cat([part.flatten() for part in self._parts().values()])

    def __len__(self) -> int:
        return len(self.is_rate)

    def chances(self, pressures: np.ndarray) -> np.ndarray:
        return np.where(self.is_rate, pressures, -np.expm1(-pressures))

    def span(self, part: str) -> slice:
        """Of the `"hazard"` or of one of the `PARTS`. It is empty if there is no such part."""
        first = self._first.get(part, len(self))
        return slice(first, min((later for later in self._first.values() if later > first), default=len(self)))

    def by_design_row(self, name: str, values: np.ndarray) -> np.ndarray:
        """Sums of one value an entry, over each of the `Predictor.rows` of that regression."""
        rows, first = self._rows[name], self._first["hazard" if name == "couplings" else "background"]
        if name == "couplings" and not self._has_plain_hazard:
            row = self._row_of_edges().ravel()
            own = values[: len(row) * self.structure.possible[0].size].reshape(len(row), -1).sum(axis=1)
            return np.bincount(rows.indices[0][row], own, len(rows.predictor.rows))
        return np.bincount(rows.indices[0], values[first:][: len(rows.indices[0])], len(rows.predictor.rows))

    def _parts(self) -> dict[str, Tensor]:
        """In the order of the cells. A regression gives only its distinct values, if the cells are those."""
        model, sources = self.coordinates.model, self.coordinates.sources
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
        for name in (name for name in PARTS if getattr(dynamics, name) is not None):
            parts[name] = pressure(getattr(dynamics, name), model.continuous)
        return parts if sources is None else parts | {"source": pressure(sources(), False)}

    def _row_of_edges(self) -> np.ndarray:
        """`[kinds or 1, E, 1]`."""
        row = self._rows["couplings"].row
        return np.broadcast_to(row, (len(row), len(self.structure.possible), 1)).copy()

    def _place(self, name: str, part: Tensor, kinds: int) -> np.ndarray:
        if name == "hazard" and "couplings" in self._rows and self._has_plain_hazard:
            place = self._row_of_edges()
        elif name == "background" and "outside" in self._rows:
            shape = kinds, self.coordinates.model.graph.num_nodes, max(self.structure.background_rows, 1)
            place = np.broadcast_to(self._rows["outside"].row, shape)
        else:
            place = np.arange(part.numel()).reshape(len(part) if part.ndim == 4 else 1, -1)
        place = place.reshape(len(place), -1).astype(np.int32) + self._first[name]
        return np.broadcast_to(place, (kinds, place.shape[1]))


def require_cells(cascades: int, cells: int) -> None:
    if cascades * cells > MOST_CELLS and cascades > 1:
        raise Unsuited(
            f"{cascades:,} cascades have chances of their own on {cells:,} edges, nodes and steps, and a fit holds "
            f"{MOST_CELLS:.0e} in all; round the cascades' covariates, use longer steps, or train on log_prob"
        )
