"""The check of fit: whether nodes activate under the circumstances in which the process says they do."""

from __future__ import annotations

import warnings
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dmptorch.analysis.alternatives import better_processes
from dmptorch.analysis.calibration import shows_one_source
from dmptorch.analysis.exposure import ACTIVATED, AGES, AT_RISK, NEIGHBOURS, Exposure
from dmptorch.analysis.fitted import drawn_models, model_of
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import FitWarning
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import Sources
from dmptorch.fitting.result import Result, uncertainty_of
from dmptorch.models.dynamics.threshold import Threshold
from dmptorch.models.process import Process
from dmptorch.models.simulation import why_not_replicated

if TYPE_CHECKING:
    import pandas as pd

MISFIT = "does not fit these cascades"

_COPIES = 40  # simulated data sets, which tell a standard error to about a tenth
_PORTS = 150_000  # events times their mean degree, in the cascades that are checked
_SURE = 4.0  # standard errors; with a dozen rows, chance alone exceeds that in under 1% of the checks
_MATTERS = 0.05  # the share of a prediction by which it must also be off
_LEAST_GAP = 5.0  # activations, below which counts are too skewed for a standard error


class FitCheck(NamedTuple):
    table: pd.DataFrame | None
    notes: list[str]
    warning: str | None = None


def check_fit(
    fitted: Process | Result, data: Dataset, sources: Sources, seed: int, trained_on: int | None = None
) -> FitCheck:
    """A posterior predictive check. The table is `Evaluation.fit_check`.

    Args:
        trained_on: the number of other cascades that the parameters come from, in case they have no error bars.
    """
    import pandas as pd

    if obstacle := why_not_replicated(data):
        return FitCheck(None, [f"there is no check of fit, as its simulations cannot follow {obstacle}"])
    model = model_of(fitted)
    topology = topology_of(model.graph)
    total = len(data)
    ports = len(data.events.node) * len(topology.wiring.twin) / topology.num_nodes
    chosen = data.take(np.arange(0, len(data), 1 + int(ports // _PORTS)))
    exposure = Exposure.of(topology, chosen, sources, shows_one_source(data, sources))
    if not exposure.is_possible:
        return FitCheck(None, ["there is no check of fit, as no two neighbours were both watched at the same times"])
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # independent draws serve as well here
        models, _ = drawn_models(fitted, _COPIES, seed)
    each = -(-_COPIES // len(models))
    copies = np.concatenate([exposure.simulated(own, each, seed * _COPIES + k) for k, own in enumerate(models)])
    pooled = copies.sum(axis=0)
    rates = pooled[ACTIVATED] / pooled[AT_RISK].clip(min=1)
    observed, copies = (tables * (pooled[AT_RISK] > 0) for tables in (exposure.observed(), copies))
    expected = _rows(copies[:, AT_RISK] * rates)
    dispersion = np.square(_rows(copies[:, ACTIVATED]) - expected).sum(axis=0) / expected.sum(axis=0).clip(min=1)
    if trained_on and not (isinstance(fitted, Result) and uncertainty_of(fitted)):
        dispersion *= 1 + len(chosen) / trained_on
    predicted = observed[AT_RISK] * rates
    of_rates = np.square(observed[AT_RISK] / pooled[AT_RISK].clip(min=1)) * (pooled[ACTIVATED] + 1)
    table = pd.DataFrame(
        {
            "by": ["neighbours"] * len(NEIGHBOURS) + ["age"] * len(AGES),
            "level": [*_levels(NEIGHBOURS), *_levels(AGES)],
            "at_risk": _rows(observed[AT_RISK]).astype(np.int64),
            "observed": _rows(observed[ACTIVATED]).astype(np.int64),
            "predicted": _rows(predicted),
            "stderr": np.sqrt(dispersion * _rows(predicted) + _rows(of_rates)),
        }
    )
    table = table[table["at_risk"] > 0].reset_index(drop=True)
    gap = (table["observed"] - table["predicted"]).abs()
    table["disagrees"] = (gap > _SURE * table["stderr"]) & (gap > _MATTERS * table["predicted"]) & (gap > _LEAST_GAP)
    notes = [f"the check of fit used {len(chosen):,} of the {total:,} cascades"] * (len(chosen) < total)
    if data.continuous:
        notes.append(
            f"the check of fit cuts time into steps of about {np.diff(exposure.times).mean():.3g}, and counts only the "
            "neighbours that were active when a step began"
        )
    if not table["disagrees"].any():
        return FitCheck(table, notes)
    worst = table.loc[(gap / table["stderr"] * table["disagrees"]).idxmax()]
    finding = (
        f"{_circumstance(worst)} activated {worst['observed']:,} times, where it predicts {worst['predicted']:,.0f}"
    )
    better = better_processes(model, exposure, int(np.clip(_PORTS / max(ports, 1), 2, _COPIES)), seed)
    advice = _advice(model, better, table)
    if isinstance(fitted, Result) and fitted.method not in ("em", "mle"):
        advice = f"the method {fitted.method} may be biased here, so fit with em; if that fits no better, {advice}"
    warning = f"{type(model).__name__} {MISFIT}: {finding} ± {worst['stderr']:,.0f}; {advice}"
    return FitCheck(table, [*notes, warning], warning)


def _rows(cells: np.ndarray) -> np.ndarray:
    """From `[..., neighbours, ages]` to the sums by each."""
    return np.concatenate([cells.sum(axis=-1), cells[..., 1:, :].sum(axis=-2)], axis=-1)


def _levels(least: np.ndarray) -> list[str]:
    closed = [f"{low}-{high - 1}" if high > low + 1 else str(low) for low, high in pairwise(least)]
    return [*closed, f"{least[-1]}+"]


def _circumstance(row: pd.Series) -> str:
    if row["by"] == "age":
        return f"nodes whose latest active neighbour had the age {row['level']}"
    return f"nodes with {row['level']} active visible neighbour{'s' * (row['level'] != '1')}"


def _advice(model: Process, better: list[type[Process]], table: pd.DataFrame) -> str:
    is_unprompted = table["disagrees"] & (table["level"] == "0") & (table["observed"] > table["predicted"])
    if not better and is_unprompted.any():
        return "try a background (background=, --background), or look for missing edges and unseen sources"
    if not better:
        return (
            "no other built-in process came much closer, so untie any tied couplings, or look for missing edges or a "
            "cause that neighbours share, such as cascades that differ in strength (dt.Regression(varying='cascade'))"
        )
    if better[0] is type(model):
        more = ", and with more thresholds" * isinstance(model, Threshold)
        return f"the same process with other parameters fits better, so fit it again, to cascades like these{more}"
    others = [f"dt.{kind.__name__}" for kind in better if kind is not type(model)]
    return f"try {' or '.join(others)}"
