"""A fit's parameters, each once, for tables and figures."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from dmptorch.data.errors import FitWarning
from dmptorch.data.graph import topology_of
from dmptorch.fitting import summaries
from dmptorch.fitting.uncertainty import Uncertainty
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd


def shared_rows(model: Process, uncertainty: Uncertainty | None, level: float = 0.95) -> pd.DataFrame:
    """`Result.coefficients`, for callers that show by themselves where error bars are missing."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return summaries.coefficients(model, uncertainty, (1 - level) / 2)


def edge_rows(model: Process, table: pd.DataFrame) -> pd.DataFrame:
    """The `table` of `Result.to_frame`, with one `undirected` row for two directions that share their coupling.

    The identifiable edges come first. They are sorted by the lower end of their interval, so that an edge with a high
    estimate from few trials does not lead.
    """
    reverse = topology_of(model.graph).reverse
    is_tied = np.zeros(len(reverse), dtype=bool)
    if isinstance(model.couplings, Bounded) and model.couplings.group is not None:
        group = model.couplings.group.numpy(force=True)
        is_tied = (reverse >= 0) & (group == group[reverse])
    steps = len(table) // len(reverse)
    is_first = ~is_tied | (np.arange(len(reverse)) <= reverse)
    table = table.assign(undirected=is_tied.repeat(steps))[is_first.repeat(steps)]
    return table.sort_values(["identifiable", "lower", "alpha"], ascending=False, kind="stable")


def ranked_by(rows: pd.DataFrame) -> str:
    """Words to follow "strongest", for some of the `edge_rows`."""
    return " by the lower end of their interval" if rows["lower"].notna().any() else ""


def edge_names(rows: pd.DataFrame) -> list[str]:
    """For some of the `edge_rows`."""
    ends = zip(rows["source"], rows["undirected"], rows["target"], strict=True)
    names = [f"{source} {'↔' if is_tied else '→'} {target}" for source, is_tied, target in ends]
    if "step" not in rows:
        return names
    return [f"{name}, step {step}" for name, step in zip(names, rows["step"], strict=True)]


def family_of(name: str) -> str:
    """`profile` for the row `profile[3]`."""
    return name.partition("[")[0]
