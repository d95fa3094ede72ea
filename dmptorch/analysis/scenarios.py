"""What would have happened, or would happen, under a change."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dmptorch.analysis.clocks import first_future_steps
from dmptorch.analysis.fitted import interval_of, model_of
from dmptorch.analysis.interventions import Intervention
from dmptorch.analysis.replaying import Replays, checked_cascades
from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import MAX_HORIZON, InputError, real, whole
from dmptorch.data.sources import HiddenSources
from dmptorch.data.waiting import waiting
from dmptorch.drawing.notebook import as_html
from dmptorch.fitting.result import Result
from dmptorch.models.base import scheme_of
from dmptorch.models.process import Process

_WORLDS = ("actual", "changed", "averted")


@dataclass(frozen=True, eq=False)
class Scenario:
    """The outcome of `scenario`. It counts the nodes that activate, seen or not, in all the cascades together.

    Attributes:
        actual: `[steps, draws]`, the number that had activated by each step, without the change.
        changed: the same with it.
        level: of the intervals.
        notes: what was assumed and approximated.

    Examples:
        >>> dt.scenario(model, cascades, scale=0.5).summary().index.tolist()
        ['actual', 'changed', 'averted', 'share_averted']
    """

    actual: Tensor
    changed: Tensor
    level: float
    notes: tuple[str, ...] = ()

    @property
    def averted(self) -> pd.Series:
        """The `estimate` of the cases averted by the last step, with the `lower` and `upper` ends of its interval."""
        return self.summary().loc["averted"]

    def summary(self) -> pd.DataFrame:
        """Tabulate the cases by the last step without and with the change, and the number and the share averted."""
        actual, changed, averted = self._counts()[:, -1]
        draws = np.stack([actual, changed, averted, averted / actual.clip(min=1)])
        return self._table(draws).set_axis(pd.Index([*_WORLDS, "share_averted"], name="name"))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the `actual`, `changed` and `averted` cases by each `step`, which the column `cases` names."""
        tables = [
            self._table(draws).rename_axis("step").reset_index().assign(cases=name)
            for name, draws in zip(_WORLDS, self._counts(), strict=True)
        ]
        return pd.concat(tables, ignore_index=True)[["cases", "step", "estimate", "lower", "upper"]]

    def _counts(self) -> np.ndarray:
        return torch.stack([self.actual, self.changed, self.actual - self.changed]).numpy()

    def _table(self, draws: np.ndarray) -> pd.DataFrame:
        lower, upper = interval_of(draws, self.level)
        return pd.DataFrame({"estimate": draws.mean(axis=1), "lower": lower, "upper": upper})

    def _repr_html_(self) -> str:
        return as_html("Scenario", {f"Cases, with {100 * self.level:g}% intervals": self.summary()}, self.notes)


@waiting("replaying the cascades")
def scenario(
    model: Process | Result,
    cascades: Cascades,
    *,
    nodes: pd.DataFrame | None = None,
    edges: pd.DataFrame | None = None,
    scale: Any = 1.0,
    cut: Iterable[tuple[Hashable, Hashable]] = (),
    isolate: int | None = None,
    start: int | None = None,
    steps: int = 0,
    hidden_sources: HiddenSources = None,
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
) -> Scenario:
    """Count the cases that a change would have averted, or with `steps`, would avert in a forecast.

    It draws what happened from the posterior, and replays each history with the same random numbers. Each node keeps
    its resistance to infection and the course of its illness, so changing nothing averts nothing. Sources, imported
    cases and the introductions of enrolled groups happen all the same. The answer is causal only if the model is.

    Args:
        model: a process in whole steps, or a fit, whose uncertainty the intervals then carry.
        cascades: what was seen.
        nodes: other covariates for the model's regressions, such as `people.assign(vaccinated=1)`. A column that is
            left out keeps its values, and random effects stay.
        edges: likewise, with the columns `source` and `target`.
        scale: a factor on the hazard of all edges, or one for each. The background stays.
        cut: the edges to remove, as `(source, target)`. To cut a link both ways, list both.
        isolate: a case transmits for only so many steps after it becomes infectious. Under `assume_onsets` they count
            from its onset, and a case without one is not isolated.
        start: the first step in which the change holds, on each cascade's or household's own clock. By default it
            holds throughout, or with `steps`, from the first step that was not watched.
        steps: how far to go on after each cascade's end. For households, that is at most the study's latest date.
        hidden_sources: as in `fit`.
        level: the probability inside each interval.
        draws: how many histories, at least 40. By default they are 40 to 2,000, and fewer for a large study.
        seed: for the draws.

    Examples:
        >>> one = dt.Cascades.from_times([[0, 1, 2]], horizon=3, labels=["a", "b", "c"])
        >>> dt.scenario(model, one, cut=[("b", "c")]).averted.to_dict()
        {'estimate': 1.0, 'lower': 1.0, 'upper': 1.0}
    """
    steps, level = whole("steps", steps, 0, MAX_HORIZON), real("level", level, 0, 1, strict=True)
    mean = model_of(model)
    now = first_future_steps(checked_cascades(mean, cascades))
    change = Intervention.checked(mean, nodes, edges, scale, cut, isolate, 0 if start is None and not steps else start)
    length = int(now.max()) + steps
    if change.start is not None and change.start >= length:
        raise InputError(f"start is {start}, and the last step is {length - 1}; give an earlier one, or more steps=")
    if change.start is None and np.ptp(now) and scheme_of(mean).thresholds:
        raise InputError("under thresholds a change needs one start, and the cascades' ends differ; give start=")
    replays = Replays(model, cascades, steps, change, hidden_sources, seed, draws)
    counts = np.zeros((2, length, len(replays)), dtype=np.int64)
    for part in replays:
        step = (part.activation - part.lead).clip(min=0)
        is_counted = (part.activation >= 0) & (step < now[part.cascades, None, None] + steps)
        _, draw, world, _ = np.nonzero(is_counted)
        np.add.at(counts[..., part.draws], (world, step[is_counted], draw), 1)
    actual, changed = torch.from_numpy(counts.cumsum(axis=1))
    return Scenario(actual, changed, level, tuple(replays.notes))
