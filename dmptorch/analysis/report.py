"""One self-contained HTML page about a fit."""

from __future__ import annotations

import warnings
from importlib import resources
from typing import Any

import networkx as nx
import numpy as np

from dmptorch.analysis.goodness import FitCheck, check_fit
from dmptorch.analysis.validation import Evaluation
from dmptorch.data.cascades import Cascades, dataset_of
from dmptorch.data.errors import FitWarning
from dmptorch.data.sources import choose_sources
from dmptorch.fitting.printing import table_lines
from dmptorch.fitting.result import Result
from dmptorch.io.atomic import PathLike, replacing
from dmptorch.models.base import aligned, predictors

_LISTED = 25  # edges in the table
_DRAWN = 150  # edges in the drawing
_NAMED = 60  # nodes in it that have room for a label
_WIDTH, _HEIGHT, _MARGIN = 900, 620, 55  # of the drawing, in pixels


def write_report(path: PathLike, result: Result, cascades: Cascades, evaluation: Evaluation | None = None) -> None:
    """Write the data summary, the warnings, the strongest edges, the network and, if given, the `evaluation`.

    The check of fit is the evaluation's, or without one, that of these `cascades`.
    """
    import jinja2

    graph = result.graph
    table = result.to_frame()
    cascades = cascades.align(graph)
    # An edge is listed for what it surely carries, so a lucky edge with few trials does not lead.
    ranked = table[table["identifiable"]].sort_values(["lower", "alpha"], ascending=False, kind="stable")
    listed = ranked.head(_LISTED)
    sizes = np.diff(dataset_of(cascades).events.ptr)
    facts = {
        "nodes": graph.num_nodes,
        "hidden nodes": len(cascades.hidden),
        "directed edges": graph.num_edges,
        "identifiable edges": int(result.identifiable.sum()),
        "cascades": len(cascades),
        "events": cascades.num_events,
        "median cascade size": int(np.median(sizes)),
        "horizon": cascades.horizon,
    }
    check = _check(result, cascades) if evaluation is None else FitCheck(evaluation.fit_check, list(evaluation.notes))
    template = resources.files("dmptorch.analysis").joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        result=result,
        process=type(result.model).__name__,
        facts=facts,
        notes=[*graph.notes, *cascades.notes, *result.notes, *check.notes],
        fit_check=[] if check.table is None else check.table.to_dict("records"),
        coefficients=_coefficients(result),
        evaluation=evaluation,
        verdict=_verdict(evaluation),
        edges=listed.to_dict("records"),
        top=float(np.nanmax([1e-9, *listed["upper"], *listed["alpha"]])),
        drawing=_drawing(ranked.head(_DRAWN), cascades.hidden),
    )
    with replacing(path) as stream:
        stream.write(page.encode("utf-8", "replace"))


def _check(result: Result, cascades: Cascades) -> FitCheck:
    data = aligned(result.model, cascades)
    return check_fit(result, data, choose_sources(data, None, None, result.model.outside is not None), seed=0)


def _coefficients(result: Result) -> list[str]:
    """The lines of their table. The notes already say if error bars are missing."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        table = result.coefficients()
    is_shown = (
        ~table.index.str.match(r"(background|recovery)\[") | (len(table) <= _LISTED) | bool(predictors(result.model))
    )
    return table_lines(result.model, table[is_shown], 0.95) if is_shown.any() else []


def _verdict(evaluation: Evaluation | None) -> dict[str, str]:
    """For each baseline, its name and whether the fit does `better`, `worse` or `no differently`."""
    rows = [] if evaluation is None else evaluation.scores.iloc[1:].to_dict("records")
    clear = [np.isinf(row["behind_fit"]) or abs(row["behind_fit"]) > 2 * row["stderr"] for row in rows]
    return {
        row["model"]: "no differently" if not sure else "better" if row["behind_fit"] > 0 else "worse"
        for row, sure in zip(rows, clear, strict=True)
    }


def _drawing(edges: Any, hidden: list[Any]) -> dict[str, Any]:
    shape = nx.Graph(zip(edges["source"], edges["target"], strict=True))
    if not len(shape):
        return {"nodes": [], "edges": []}
    lengths = dict(nx.shortest_path_length(shape))
    apart = 1 + max(max(row.values()) for row in lengths.values()) / 2  # between components
    layout = nx.kamada_kawai_layout(shape, {a: {b: lengths[a].get(b, apart) for b in shape} for a in shape})
    points = np.array(list(layout.values()))
    points = (points - points.min(axis=0)) / np.ptp(points, axis=0).clip(min=1e-9)
    place = dict(zip(layout, _MARGIN + points * (np.array([_WIDTH, _HEIGHT]) - 2 * _MARGIN), strict=True))
    named, unseen = set(sorted(shape, key=shape.degree, reverse=True)[:_NAMED]), set(hidden)
    arcs = []
    for edge in edges.to_dict("records"):
        start, stop = place[edge["source"]], place[edge["target"]]
        along = (stop - start) / max(float(np.hypot(*(stop - start))), 1e-9)
        bend = (start + stop) / 2 + 9 * np.array([-along[1], along[0]])
        path = "M{:.1f} {:.1f}Q{:.1f} {:.1f} {:.1f} {:.1f}".format(*start, *bend, *(stop - 7 * along))
        arcs.append(edge | {"path": path, "width": 0.5 + 3.5 * edge["alpha"] / max(edges["alpha"].max(), 1e-300)})
    nodes = [{"label": n, "x": x, "y": y, "named": n in named, "hidden": n in unseen} for n, (x, y) in place.items()]
    return {"nodes": nodes, "edges": arcs}
