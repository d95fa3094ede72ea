"""One self-contained HTML page about a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dmptorch.analysis import verdicts
from dmptorch.analysis.goodness import FitCheck, check_fit
from dmptorch.analysis.offspring import checked_periods
from dmptorch.analysis.scenarios import Scenario
from dmptorch.analysis.validation import Evaluation
from dmptorch.data.cascades import Cascades, dataset_of
from dmptorch.data.errors import InputError
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import choose_sources
from dmptorch.data.waiting import waiting
from dmptorch.drawing import canvas
from dmptorch.drawing.bands import draw_reproduction, draw_scenario
from dmptorch.drawing.curve import draw_curve
from dmptorch.drawing.diagonal import draw_calibration
from dmptorch.drawing.forest import draw_forest, ratio_rows
from dmptorch.drawing.network import MAX_EDGES, draw_network
from dmptorch.drawing.prevalence import draw_prevalence
from dmptorch.fitting import listing, summaries
from dmptorch.fitting.result import Result, uncertainty_of
from dmptorch.io.atomic import PathLike, replacing
from dmptorch.models.base import aligned, predictors, scheme_of
from dmptorch.models.couplings import Bounded

_OPEN_ROWS = {"shared": 40, "edges": 15}  # the others are folded away
_DRAWN_FAMILIES = ("alpha", "profile", "threshold", "chance", "share")  # whose rows have one unit
_MOST_ROWS = 2000  # in one table, which keeps the page under a megabyte


@waiting("writing the report")
def write_report(
    path: PathLike,
    result: Result,
    cascades: Cascades,
    evaluation: Evaluation | None = None,
    *,
    scenarios: Mapping[str, Scenario] | None = None,
    reproduction: pd.DataFrame | None = None,
) -> None:
    """Write one self-contained HTML page, which begins with what the fit learned and whether to trust it.

    Args:
        path: the file.
        result: the fit.
        cascades: those that it was fitted to.
        evaluation: from `evaluate`, for the held-out scores and the calibration. The check of fit is the evaluation's,
            or without one, that of these `cascades`.
        scenarios: from `scenario`, by their titles.
        reproduction: from `reproduction` with cascades.

    Examples:
        >>> dt.write_report("report.html", result, cascades)
    """
    if not isinstance(result, Result):
        raise InputError(f"result is of type {type(result).__name__}; give what dt.fit or dt.load returns")
    if not isinstance(evaluation, Evaluation | None):
        raise InputError(f"evaluation is of type {type(evaluation).__name__}; give what dt.evaluate returns")
    scenarios = {} if scenarios is None else scenarios
    if not isinstance(scenarios, Mapping) or not all(isinstance(each, Scenario) for each in scenarios.values()):
        raise InputError(f"scenarios is {scenarios!r:.60}; give what dt.scenario returns, in a dictionary by title")
    model, data = result.model, aligned(result.model, cascades)
    if not len(data):
        raise InputError("there are no cascades; give those that the model was fitted to")
    if evaluation is None:
        check = check_fit(result, data, choose_sources(data, None, None, model.outside is not None), seed=0)
    else:
        check = FitCheck(evaluation.fit_check, list(evaluation.notes))
    shared = _shared_rows(result)
    positions = topology_of(model.graph).positions()
    has_own = summaries.has_own_couplings(model)
    is_legible = model.graph.num_edges <= MAX_EDGES or positions is not None
    draws_network = has_own or (is_legible and bool(np.ptp(result.alpha.numpy(force=True))))
    edges = listing.edge_rows(model, result.to_frame()) if draws_network else None
    own = edges if has_own else None
    hidden = set(data.labels.take(data.hidden))
    calibration = pd.DataFrame() if evaluation is None else evaluation.calibration
    scheme = scheme_of(model)
    shows_prevalence = scheme.returns and (data.spells is not None or data.tests is not None)
    template = resources.files("dmptorch.analysis").joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        number=verdicts.number,
        process=type(model).__name__,
        facts=_facts(result, cascades, len(hidden)),
        findings=verdicts.findings(result, shared, own),
        verdicts=verdicts.checks(result, shared, own, check, evaluation),
        notes=list(dict.fromkeys([*result.notes, *check.notes, *result.graph.notes, *cascades.notes])),
        has_intervals=result.stderr is not None or bool(shared["stderr"].notna().any()),
        shared=_table(shared, _OPEN_ROWS["shared"]),
        has_effects=any(each.design.effects for each in predictors(model).values()),
        forests=[_figure(draw_forest, rows, level=0.95) for rows in _panels(shared)],
        couplings=None if own is None else _table(own.rename(columns={"alpha": "estimate"}), _OPEN_ROWS["edges"]),
        unit="rate of transmission" if model.continuous else "chance of transmitting in one try",
        network=None if edges is None else _figure(draw_network, edges, hidden=hidden, positions=positions),
        evaluation=evaluation,
        calibration=None if calibration.empty else _figure(draw_calibration, calibration),
        fit_check=[] if check.table is None else check.table.to_dict("records"),
        scenarios=[_scenario(title, each) for title, each in scenarios.items()],
        reproduction=None if reproduction is None else _figure(draw_reproduction, checked_periods(reproduction)),
        curve=_figure(draw_curve, data, first_state=scheme.compartments[0]),
        prevalence=_figure(draw_prevalence, data, scheme.infectious) if shows_prevalence else None,
    )
    with replacing(path) as stream:
        stream.write(page.encode("utf-8", "replace"))


def _facts(result: Result, cascades: Cascades, hidden: int) -> dict[str, Any]:
    data = dataset_of(cascades)
    activations = {"events": cascades.num_events, "median cascade size": int(np.median(np.diff(data.events.ptr)))}
    return {
        "cascades": len(cascades),
        **(activations if cascades.num_events or data.tests is None else {}),
        **{name: len(table.node) for name, table in data.tables.items() if name != "spells"},
        "horizon": cascades.horizon,
        "nodes": result.graph.num_nodes,
        "hidden nodes": hidden,
        "directed edges": result.graph.num_edges,
    }


def _scenario(title: Any, found: Scenario) -> dict[str, Any]:
    figure = _figure(draw_scenario, found.to_frame(), level=found.level)
    return {"title": title, "rows": found.summary().to_dict("index"), "figure": figure, "notes": found.notes}


def _shared_rows(result: Result) -> pd.DataFrame:
    """The coefficients. A type of edge also says whether it is `identifiable`."""
    table = listing.shared_rows(result.model, uncertainty_of(result))
    is_known = np.ones(len(table), dtype=bool)
    couplings = result.model.couplings
    if isinstance(couplings, Bounded) and not summaries.has_own_couplings(result.model):
        by_type = (couplings.sum_over_groups(result.identifiable.double()) > 0).numpy(force=True)
        by_row = by_type.repeat(couplings.raw[0].numel())
        is_known[: len(by_row)] = by_row  # the couplings are the first rows
    return table.assign(identifiable=is_known)


def _table(rows: pd.DataFrame, shown: int) -> dict[str, Any]:
    records = rows.head(_MOST_ROWS).rename_axis("name").reset_index().to_dict("records")
    ratios = [column for column in ("hazard_ratio", "odds_ratio") if column in rows]
    left_out = len(rows) - len(records)
    return {"open": records[:shown], "folded": records[shown:], "left_out": left_out, "ratios": ratios}


def _panels(shared: pd.DataFrame) -> list[pd.DataFrame]:
    """Sets of rows that can share an axis: the ratios, and each family such as `profile`."""
    is_ratio = ratio_rows(shared)
    alike = [
        rows
        for family, rows in shared[~is_ratio].groupby(listing.family_of, sort=False)
        if family in _DRAWN_FAMILIES and len(rows) > 1
    ]
    return [shared[is_ratio], *alike] if is_ratio.any() else alike


def _figure(draw: Callable[..., Axes], *arguments: Any, **options: Any) -> str:
    """Matplotlib escapes the text in it."""
    return canvas.svg(partial(draw, *arguments, **options))
