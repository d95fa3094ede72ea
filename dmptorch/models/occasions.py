"""A model whose regressions differ by cascade or by calendar step, as it stands in particular cascades."""

from __future__ import annotations

import copy
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.contacts import Starts
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, some
from dmptorch.data.labels import Labels
from dmptorch.models.base import BaseProcess, check_values, predictors
from dmptorch.models.couplings import Bounded
from dmptorch.models.regression.predictor import CASCADE, Occasions, Predictor

Model = TypeVar("Model", bound=BaseProcess)

_FINER = 0.75  # of a step, below which a calendar's rows would be passed over
_MONTH = 30.436875 * 86_400  # seconds, on average


def depends_on_occasion(model: BaseProcess) -> bool:
    return any(predictor.by_cascade or predictor.by_step for predictor in predictors(model).values())


def cascade_spread(model: BaseProcess) -> float | None:
    """The standard deviation of each cascade's own effect, if it has one."""
    return next((float(each.spread[-1]) for each in predictors(model).values() if each.design.each_cascade), None)


def occasions_of(predictor: Predictor, data: Dataset, beyond: int = 0) -> Occasions:
    """Without the cascades' own effects. The steps reach so far `beyond` the horizon."""
    rows = None if predictor.design.cascades is None else _rows(predictor, data)
    return Occasions(rows, _steps(predictor, data, beyond) if predictor.by_step else None)


def check_occasions(model: BaseProcess, data: Dataset) -> list[str]:
    """Before a fit: refuse cascades that would share a row by mistake, and note where they lie on the calendar."""
    regressions = predictors(model).values()
    if data.names is not None and any(each.design.cascades is not None for each in regressions):
        names, counts = np.unique(data.names.astype(str), return_counts=True)
        if counts.max(initial=0) > 1:
            raise InputError(
                f"{counts.max()} cascades are named {names[counts.argmax()]!r}, as after collating separate sets, so "
                "they would share a row of covariates; give each its own name"
            )
    is_unplaced = data.starts is None and data.node_starts is None and any(each.by_step for each in regressions)
    return [
        "all cascades were taken to begin at time 0 of the regression's steps; starting_at places them"
    ] * is_unplaced


def kinds_of(model: BaseProcess, data: Dataset) -> np.ndarray:
    """`[M]`, a number that cascades share if they have the same chances, but for their own effects."""
    marks = [np.zeros(len(data))]
    for predictor in predictors(model).values():
        if predictor.design.cascades is not None:
            rows, design = _rows(predictor, data), predictor.design
            marks.append(design.patterns[CASCADE][rows])
            marks += [effect.level[rows] for effect in design.effects if effect.axis == CASCADE]
        if predictor.by_step and data.starts is not None:
            marks.append(data.starts.times)
    return np.unique(np.stack(marks, axis=1), axis=0, return_inverse=True)[1].ravel()


def chances_on(predictor: Predictor, name: str, data: Dataset, effects: Tensor | None, beyond: int = 0) -> Tensor:
    """`[M or 1, items, B or 1]`, checked."""
    chances = predictor.chances(occasions_of(predictor, data, beyond)._replace(effects=effects))
    check_values(name, chances, rates=predictor.rates)
    return chances


@torch.no_grad()
def conditioned(model: Model, data: Dataset, effect: float = 0.0, beyond: int = 0) -> Model:
    """The model with plain, fixed chances: those of cascades of one kind, with that `effect` of their own.

    It shares all else with `model`.
    """
    if not depends_on_occasion(model):
        return model
    other = copy.copy(model)
    other._modules = dict(model._modules)  # noqa: SLF001
    for name, predictor in predictors(model).items():
        if name not in ("couplings", "outside"):  # only those can depend on the occasion
            continue
        longest = data.take(np.array([data.events.end.argmax()]))
        chances = chances_on(predictor, name, longest, torch.tensor([effect], dtype=torch.float64), beyond)[0]
        values = chances if predictor.by_step else chances[:, 0]
        setattr(other, name, Bounded(values.clone(), rates=model.continuous).requires_grad_(False))
    return other


def _rows(predictor: Predictor, data: Dataset) -> np.ndarray:
    names = predictor.design.cascades
    assert names is not None
    rows = Labels(names).find(range(len(data)) if data.names is None else data.names.tolist())
    if len(lacking := np.flatnonzero(rows < 0)):
        others = f" (nor have {len(lacking) - 1:,} more)" if len(lacking) > 1 else ""
        raise InputError(
            f"cascade {data.name(lacking[0])!r} has no row in the regression's cascades{others}, whose index holds "
            f"{some(names)}; add it, or index the table by the cascades' names"
        )
    return rows


def _steps(predictor: Predictor, data: Dataset, beyond: int) -> np.ndarray:
    """The calendar's row in the middle of each step from 1 on. Only those watched, or `beyond`, need one."""
    from dmptorch.io import dates
    from dmptorch.io.steps import duration

    times, dated = predictor.design.times, predictor.design.dated
    assert times is not None
    starts = data.node_starts or data.starts or Starts(np.zeros(1))
    first = starts.times[None, :, None] if data.node_starts else starts.times[:, None, None]
    length = starts.step or 1.0
    bounds = np.append(times, times[-1] + np.diff(times)[-2:].max())
    if np.isinf(length) and data.step is not None:  # steps of whole months
        length = round(duration(data.step.length)[0] / _MONTH)
        first, bounds = dates.months(first), dates.months(bounds)
    steps = np.arange(1, max(data.horizon + beyond, 2))
    if (gap := np.median(np.diff(bounds))) < length * _FINER:
        raise InputError(
            f"the regression's steps have {length / gap:.3g} rows for each step of the cascades; average them to one"
        )
    rows = np.searchsorted(bounds, first + (steps + 0.5) * length, side="right") - 1
    is_outside = (rows < 0) | (rows == len(times))
    is_watched = steps < data.events.end[:, None, None] + beyond
    if data.node_starts:
        is_watched = is_watched & (steps < data.watched_until()[..., None] + beyond)
    for cascade, node, step in np.argwhere(is_outside & is_watched)[:1]:
        spell = dates.spell_date if dated else "{:.12g}".format
        start = starts.times[node if data.node_starts else min(cascade, len(starts.times) - 1)]
        raise InputError(
            f"step {step + 1} of cascade {data.name(cascade)!r}, whose time 0 is {spell(start)}, lies outside the "
            f"regression's steps, from {spell(times[0])} to {spell(times[-1])}; extend those in the units of the "
            "cascades' own times, or place the cascades with starting_at"
        )
    return rows.clip(0, len(times) - 1)
