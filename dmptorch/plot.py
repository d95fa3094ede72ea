"""Figures of fits, outbreaks and evaluations.

Each function draws on `ax` and returns it. Without `ax` it makes a figure that pyplot does not hold: a notebook shows
it, and `ax.figure.savefig(path)` writes it. For `plt.show()`, pass axes from `plt.subplots()`. A line under the figure
says what it leaves out.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from dmptorch.analysis import trees
from dmptorch.analysis.forecasting import Forecast
from dmptorch.analysis.histories import History
from dmptorch.analysis.offspring import checked_periods
from dmptorch.analysis.reconstruction import Reconstruction, cascade_numbers
from dmptorch.analysis.scenarios import Scenario
from dmptorch.analysis.validation import Evaluation
from dmptorch.data.cascades import Cascades, dataset_of
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, plain, real, some, whole
from dmptorch.data.graph import topology_of
from dmptorch.data.labels import as_list
from dmptorch.drawing.bands import draw_reproduction, draw_scenario
from dmptorch.drawing.curve import Futures, draw_curve
from dmptorch.drawing.diagonal import draw_calibration
from dmptorch.drawing.forest import MAX_ROWS, draw_forest, draw_main_rows
from dmptorch.drawing.network import MAX_EDGES, draw_network
from dmptorch.drawing.prevalence import draw_prevalence, is_infectious_twice
from dmptorch.drawing.tree import MAX_NODES, draw_tree
from dmptorch.fitting import listing
from dmptorch.fitting.result import Result, uncertainty_of

__all__ = ["calibration", "coefficients", "curve", "network", "reproduction", "scenario", "tree"]

_ROUNDING = 1e-6  # of a chance in float32
_HISTORIES = 200  # which give the chance of a first infector to within 0.035, as one standard error


def network(
    result: Result,
    *,
    ax: Axes | None = None,
    hidden: Iterable[Hashable] = (),
    positions: Mapping[Any, Any] | None = None,
    labels: bool = True,
    max_edges: int = MAX_EDGES,
    step: int = 1,
) -> Axes:
    """Draw the fitted network. An edge's width shows its coupling, and its colour the standard error.

    An edge that is not identifiable is dashed. Two directions that share a coupling are one line without an arrow.
    A node without an edge is not drawn.

    Args:
        result: a fit.
        ax: the axes to draw on; by default those of a new figure.
        hidden: nodes to draw hollow, such as `cascades.hidden`.
        positions: each node's `(x, y)`; by default its coordinates, or a layout that is the same in every run.
        labels: whether to name the nodes. Where labels would overlap, the nodes with more edges keep theirs.
        max_edges: the most edges to draw. Those whose interval has the highest lower end are kept.
        step: for couplings that vary by step, the one to draw.

    Returns:
        The axes.

    Examples:
        >>> import dmptorch as dt
        >>> graph = dt.Graph.from_edges([("a", "b"), ("b", "c"), ("b", "d")])
        >>> seen = dt.simulate(dt.SI(graph, 0.3), 200)
        >>> ax = dt.plot.network(dt.fit(dt.SI(graph), seen))
    """
    _require("result", result, Result, "what dt.fit or dt.load returns")
    _require("labels", labels, bool | np.bool_, "True or False")
    max_edges = whole("max_edges", max_edges, 1)
    step = whole("step", step, 1, result.alpha.shape[1] if result.alpha.ndim == 2 else 1)
    known = topology_of(result.graph).labels
    hollow = set(known.take(known.locate(hidden, "hidden")))
    edges = listing.edge_rows(result.model, result.to_frame())
    positions = topology_of(result.graph).positions() if positions is None else positions
    return draw_network(edges, ax, hidden=hollow, positions=positions, labels=labels, max_edges=max_edges, step=step)


def coefficients(
    result: Result,
    *,
    ax: Axes | None = None,
    names: str | Sequence[str] | None = None,
    level: float = 0.95,
    max_rows: int = MAX_ROWS,
) -> Axes:
    """Draw a forest plot of `result.coefficients()`: each estimate with its interval.

    Hazard and odds ratios are drawn on a logarithmic axis with a line at 1. Other estimates get a logarithmic axis if
    they are positive and span several powers of ten. A fit without shared parameters shows its strongest couplings.

    Args:
        result: a fit.
        ax: the axes to draw on; by default those of a new figure.
        names: the rows to draw, in order. A name such as `"profile"` stands for `profile[1]`, `profile[2]` and so on.
            By default they are a regression's ratios if it has any, and otherwise all rows.
        level: of the intervals.
        max_rows: the most rows to draw.

    Returns:
        The axes.

    Examples:
        >>> import dmptorch as dt
        >>> graph = dt.Graph.from_edges([("a", "b"), ("b", "c")], directed=True)
        >>> seen = dt.simulate(dt.SI(graph, [0.5, 0.1]), 200)
        >>> result = dt.fit(dt.SI(graph, tied=["home", "work"]), seen)
        >>> [label.get_text() for label in dt.plot.coefficients(result).get_yticklabels()]
        ['alpha[home]', 'alpha[work]']
    """
    _require("result", result, Result, "what dt.fit or dt.load returns")
    level, max_rows = real("level", level, 0, 1, strict=True), whole("max_rows", max_rows, 1)
    table = listing.shared_rows(result.model, uncertainty_of(result), level)
    if names is not None:
        rows = _chosen("names", names, list(table.index), "result.coefficients()")
        return draw_forest(table.loc[rows], ax, level=level, max_rows=max_rows)
    if len(table):
        return draw_main_rows(table, ax, level=level, max_rows=max_rows)
    edges = result.to_frame()
    if result.stderr is not None:
        edges["lower"], edges["upper"] = (end.flatten().numpy(force=True) for end in result.interval(level))
    edges = listing.edge_rows(result.model, edges).rename(columns={"alpha": "estimate"})
    shown = edges.head(max_rows)
    cut = f"Only the {max_rows:,} strongest of {len(edges):,} couplings{listing.ranked_by(edges)} are drawn."
    remarks = [cut] * (len(edges) > max_rows)
    return draw_forest(shown.set_axis(listing.edge_names(shown)), ax, level=level, max_rows=max_rows, remarks=remarks)


def tree(
    reconstruction_or_history: Reconstruction | History,
    *,
    ax: Axes | None = None,
    min_chance: float = 0.5,
    max_nodes: int = MAX_NODES,
) -> Axes:
    """Draw who infected whom. Each case has a row, and lies at its time of activation.

    A `Reconstruction` shows each case at its likeliest time, linked to its likeliest infector. The link's colour is
    the chance of that infector, and a band is the 95% interval of the time. These are chosen for each case by itself,
    so together they need not be a likely history. A `History` from `Reconstruction.sample` is one consistent draw.
    Where nodes are reinfected, only their first infections are drawn.

    Args:
        reconstruction_or_history: of one cascade.
        ax: the axes to draw on; by default those of a new figure.
        min_chance: the chance of having activated from which a node of a `Reconstruction` is drawn.
        max_nodes: the most cases to draw. The earliest are kept.

    Returns:
        The axes.

    Examples:
        >>> import dmptorch as dt
        >>> model = dt.SI(dt.Graph.from_edges([("a", "b"), ("b", "c"), ("b", "d")]), 0.6)
        >>> seen = dt.simulate(model, 1, sources=["a"]).hide(["b"])
        >>> ax = dt.plot.tree(dt.reconstruct(model, seen, 0))
    """
    found = reconstruction_or_history
    remedy = "one cascade's, as from dt.reconstruct(model, cascades, 0), or one of the histories from its sample()"
    _require("reconstruction_or_history", found, Reconstruction | History, remedy)
    min_chance, max_nodes = real("min_chance", min_chance, 0, 1), whole("max_nodes", max_nodes, 1)
    if isinstance(found, History):
        time, node, _ = found.infections.T
        later = int((time > found.times[node]).sum())
        cases, remarks = trees.of_history(found), [f"Later infections are not drawn: {later:,}."] * bool(later)
    elif _has_returns(found):
        cases, remarks = trees.likeliest(_of_first_infections(found), min_chance)
        remarks.append(f"Only first infections are drawn, with their infectors' shares of {_HISTORIES} histories.")
    else:
        cases, remarks = trees.likeliest(found, min_chance)
    return draw_tree(cases, ax, max_nodes=max_nodes, remarks=remarks)


def curve(
    cascades: Cascades,
    forecast: Forecast | None = None,
    *,
    ax: Axes | None = None,
    cascade: Any = None,
    reconstruction: Reconstruction | Sequence[Reconstruction] | None = None,
    infectious: bool | None = None,
    cumulative: bool = False,
    level: float = 0.95,
) -> Axes:
    """Draw the epidemic curve: the activations that were seen in each step, and then those of a forecast.

    A time that is known only to an interval is spread evenly over it. A tested node without a recorded time counts at
    its first positive test.

    Where nodes can be reinfected, first activations say little, so the curve is the number that are infectious. Its
    bars then count the recorded `states` and the positive tests of each step.

    Args:
        cascades: what was seen. They may run on past the start of the forecast, to compare it with what came.
        forecast: of these cascades, from `dt.forecast`. It also counts hidden and unreported activations.
        ax: the axes to draw on; by default those of a new figure.
        cascade: the name of the one to draw, or else its number. By default the curve is the sum of all.
        reconstruction: from `dt.reconstruct`, one for each cascade that is drawn. Its expected number is a line.
        infectious: whether to draw the number that are infectious, in place of the activations. By default it does if
            the states, the reconstruction or the forecast show that nodes can be reinfected.
        cumulative: whether to draw the total so far, in place of the new activations.
        level: of the forecast's interval.

    Returns:
        The axes.

    Examples:
        >>> import dmptorch as dt
        >>> model = dt.SI(dt.Graph.from_edges([(k, k + 1) for k in range(12)]), 0.5)
        >>> seen = dt.simulate(model, 1, 10, sources=[6])
        >>> ahead = dt.forecast(model, seen.truncate(5), steps=5)
        >>> ax = dt.plot.curve(seen, ahead, cumulative=True)
    """
    data = dataset_of(cascades)
    _require("forecast", forecast, Forecast | None, "what dt.forecast returns, or leave it out")
    _require("infectious", infectious, bool | np.bool_ | None, "True or False, or leave it out")
    _require("cumulative", cumulative, bool | np.bool_, "True or False")
    level = real("level", level, 0, 1, strict=True)
    if not len(data):
        raise InputError("there are no cascades; give at least one")
    if cascade is not None:
        data = data.take(np.array(cascade_numbers(data, [cascade])))
    found = _reconstructions(reconstruction, data)
    inferred: list[Reconstruction | Forecast] = [*found, *([] if forecast is None else [forecast])]
    if infectious is None:
        infectious = not cumulative and (is_infectious_twice(data) or any(map(_has_returns, inferred)))
    if infectious and (cumulative or data.continuous):
        raise InputError("infectious=True counts the nodes in each whole step; leave out cumulative, or bin the times")
    futures = None if forecast is None else _futures(forecast, data, bool(infectious))
    if infectious:
        names = (found[0].infectious_states or (found[0].state_names[1],)) if found else data.infectious
        columns = [found[0].state_names.index(name) for name in names] if found else []
        expected = _summed([each.states[..., columns].sum(dim=(0, 2)) for each in found])
        return draw_prevalence(data, names, futures, ax, expected=expected, level=level)
    expected = _summed([each.times[:, :-1].sum(dim=0) for each in found])
    first = next((each.state_names[0] for each in inferred if each.state_names), None)
    return draw_curve(data, futures, ax, cumulative=bool(cumulative), level=level, first_state=first, expected=expected)


def calibration(evaluation: Evaluation, *, ax: Axes | None = None, models: str | Sequence[str] | None = None) -> Axes:
    """Draw how often held-out nodes activated, against the chance predicted from each cascade's sources.

    The points of a calibrated model lie on the diagonal. Above it, the model predicts too few activations.

    Args:
        evaluation: from `dt.evaluate`.
        ax: the axes to draw on; by default those of a new figure.
        models: which of `"fit"`, `"no network"`, `"one coupling"` and `"rewired"` to draw; by default all.

    Returns:
        The axes.

    Examples:
        >>> import dmptorch as dt
        >>> graph = dt.Graph.from_edges([(k, k + 1) for k in range(6)])
        >>> train, test = dt.simulate(dt.SI(graph, 0.3), 200).split()
        >>> result = dt.fit(dt.SI(graph, tied="all"), train)
        >>> ax = dt.plot.calibration(dt.evaluate(result, test, train), models=["fit", "no network"])
    """
    _require("evaluation", evaluation, Evaluation, "what dt.evaluate returns")
    table = evaluation.calibration
    if table.empty:
        raise InputError(
            "this evaluation has no calibration, as no node was seen to be active or inactive at a cascade's end; "
            "compare the models by evaluation.scores"
        )
    if models is not None:
        chosen = _chosen("models", models, list(table["model"].unique()), "the evaluation")
        table = table.set_index("model").loc[chosen].reset_index()
    return draw_calibration(table, ax)


def scenario(scenario: Scenario, *, ax: Axes | None = None) -> Axes:
    """Draw the cases so far in each step, without a change and with it.

    Args:
        scenario: from `dt.scenario`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import dmptorch as dt
        >>> model = dt.SI(dt.Graph.from_edges([("a", "b"), ("b", "c")]), 0.4)
        >>> ax = dt.plot.scenario(dt.scenario(model, dt.simulate(model, 20), scale=0.5, start=2))
    """
    _require("scenario", scenario, Scenario, "what dt.scenario returns")
    return draw_scenario(scenario.to_frame(), ax, level=scenario.level)


def reproduction(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the reproduction number over time, with its interval.

    Args:
        table: from `dt.reproduction` with cascades.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import dmptorch as dt
        >>> model = dt.SIR(dt.Graph.from_edges([("a", "b"), ("b", "c")]), 0.4)
        >>> ax = dt.plot.reproduction(dt.reproduction(model, dt.simulate(model, 20)))
    """
    return draw_reproduction(checked_periods(table), ax)


def _require(name: str, value: Any, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} is of type {type(value).__name__}; give {wanted}")


def _chosen(argument: str, wanted: str | Sequence[str], names: list[str], place: str) -> list[str]:
    """Each of `wanted` is one of the `names`, or a family of them."""
    offer = f"choose from {some(names, 12)}" if names else "it has no rows, so leave that out"
    chosen = []
    for each in [wanted] if isinstance(wanted, str) else as_list(wanted, argument):
        if not (own := [name for name in names if plain(each) in (name, listing.family_of(name))]):
            raise InputError(f"{argument} has {each!r}, which is not in {place}; {offer}")
        chosen += own
    if not chosen:
        raise InputError(f"{argument} is empty; {offer}")
    return list(dict.fromkeys(chosen))


def _reconstructions(given: Any, data: Dataset) -> list[Reconstruction]:
    if given is None:
        return []
    found = list(given) if isinstance(given, list | tuple) else [given]
    for each in found:
        _require("reconstruction", each, Reconstruction, "what dt.reconstruct returns, or leave it out")
    if len(found) != len(data):
        raise InputError(
            f"reconstruction covers {len(found):,} cascades, and {len(data):,} are drawn; "
            "give one for each, or choose its cascade with cascade="
        )
    return found


def _has_returns(found: Reconstruction | Forecast) -> bool:
    """Whether some node may be in the first state although it has activated."""
    if not found.states.numel():
        return False
    if isinstance(found, Forecast):
        return bool((found.states[..., 0] + found.active > 1 + _ROUNDING).any())
    return bool((found.states[..., 0] + found.times[:, :-1].cumsum(dim=1) > 1 + _ROUNDING).any())


def _of_first_infections(found: Reconstruction) -> Reconstruction:
    """With `transmitted` as the chance of carrying the target's first infection, and not the count of all."""
    topology = topology_of(found.graph)
    infectors = torch.stack([history.infectors for history in found.sample(_HISTORIES)]).numpy()
    return replace(found, transmitted=torch.from_numpy((infectors[:, topology.target] == topology.source).mean(axis=0)))


def _summed(series: list[torch.Tensor]) -> np.ndarray | None:
    """Of any lengths."""
    return torch.nn.utils.rnn.pad_sequence(series).sum(dim=1).numpy() if series else None


def _futures(forecast: Forecast, data: Dataset, infectious: bool) -> Futures:
    """Summed over the cascades of `data`. The futures of one number share their draw of the parameters."""
    names = [data.name(number) for number in range(len(data))]
    rows = list(range(len(names)))
    if names != list(forecast.names):
        number = {name: row for row, name in enumerate(forecast.names)}
        if missing := [name for name in names if name not in number]:
            raise InputError(
                f"the forecast lacks the cascades {some(missing)}; give the cascades that it was made from, "
                f"or choose one of {some(forecast.names)} with cascade="
            )
        rows = [number[name] for name in names]
    ends = data.events.end if forecast.ends is None else forecast.ends.numpy()[rows]
    if np.ptp(ends):
        raise InputError(
            f"the forecasts start at different times, from {ends.min():g} to {ends.max():g}, and cannot be summed; "
            f"choose one cascade, as with cascade={names[0]!r}"
        )
    counts = forecast.infectious if infectious else forecast.sizes
    return Futures(counts.numpy()[rows].sum(axis=0), float(ends[0]))
