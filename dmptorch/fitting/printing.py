"""A fit's coefficients as text, laid out as the summaries of statsmodels are."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

from scipy import special

from dmptorch.fitting import listing, summaries
from dmptorch.fitting.uncertainty import Uncertainty
from dmptorch.models.base import predictors
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd

_WIDTH = 78  # the least
_COLUMN = 10
_LINES = 32  # of one family of parameters, which is enough for all thresholds
_RATIOS = {"hazard_ratio": "HR", "odds_ratio": "OR"}


def summary(
    model: Process, table: pd.DataFrame, level: float, method: str, converged: bool, notes: Sequence[str]
) -> str:
    lines = _table_lines(model, table, level)
    width = max(_WIDTH, *map(len, lines))
    facts = {
        "Process": type(model).__name__,
        "Nodes, edges": f"{model.graph.num_nodes:,}, {model.graph.num_edges:,}",
        "Method": method if converged else f"{method}, NOT converged",
    }
    for predictor in predictors(model).values():
        link = "log" if predictor.rates and predictor.design.link == "cloglog" else predictor.design.link
        title = predictor.design.title or "couplings"
        facts[title[0].upper() + title[1:]] = f"{predictor.design.formula}  ({link} link)"
    head = [f"{name + ':':<14} {fact}" for name, fact in facts.items()]
    foot = [
        textwrap.fill(f"[{number}] {note}", width, subsequent_indent="    ") for number, note in enumerate(notes, 1)
    ]
    rule = "=" * width
    body = [lines[0], "-" * width, *lines[1:]] if len(table) else ["No parameter is shared by all edges or all nodes."]
    return "\n".join(["Transmission Model Results".center(width).rstrip(), rule, *head, rule, *body, rule, *foot])


def learned_lines(model: Process, uncertainty: Uncertainty | None) -> list[str]:
    """One line for each shared parameter, with its interval. Values of each node are averaged."""
    table = listing.shared_rows(model, uncertainty)
    estimates = summaries.estimates(model)
    lines = []
    for family, rows in table.groupby(listing.family_of, sort=False):
        if (mean := f"mean {family}") in estimates:
            lines.append(f"learned {mean}: {estimates[mean]:.3g}")
            continue
        for name, row in rows.head(_LINES).iterrows():
            ends = "" if math.isnan(row["lower"]) else f" (95% interval {row['lower']:.3g} to {row['upper']:.3g})"
            lines.append(f"learned {name}: {row['estimate']:.3g}{ends}")
        if len(rows) > _LINES:
            lines.append(f"and {len(rows) - _LINES:,} more rows of {family}, which --coefficients-out writes")
    return lines


def _table_lines(model: Process, table: pd.DataFrame, level: float) -> list[str]:
    """The header and the rows. A z-test is shown for the coefficients that 0 would make drop out."""
    tail = (1 - level) / 2
    ends = f"[{tail:.4g}", f"{1 - tail:.4g}]"
    ratios = [column for column in _RATIOS if column in table]
    header = [
        "coef",
        "std err",
        "z",
        "P>|z|",
        *ends,
        *(_RATIOS[column] for column in ratios),
        *(ends if ratios else ()),
    ]
    tested = {predictor.row_of(term) for predictor in predictors(model).values() for term in predictor.terms}
    first = max((len(str(name)) for name in table.index), default=0)
    lines = [" " * first + "".join(title.rjust(_COLUMN) for title in header)]
    for name, row in table.iterrows():
        z = row["estimate"] / row["stderr"] if name in tested and row["stderr"] > 0 else math.nan
        test = (
            ["", ""]
            if math.isnan(z)
            else [f"{z:.3f}" if abs(z) < 1e4 else f"{z:.2e}", f"{2 * special.ndtr(-abs(z)):.3f}"]
        )
        later = ["lower", "upper", *ratios, *(["ratio_lower", "ratio_upper"] if ratios else [])]
        cells = [_number(row["estimate"]), _number(row["stderr"]), *test, *(_number(row[column]) for column in later)]
        lines.append((str(name).ljust(first) + "".join(f" {cell}".rjust(_COLUMN) for cell in cells)).rstrip())
    return lines


def _number(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e3 else f"{value:.2e}"
