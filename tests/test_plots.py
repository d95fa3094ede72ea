"""`dt.plot`, and results as tables in a notebook."""

import doctest
from dataclasses import replace

import matplotlib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib._pylab_helpers import Gcf
from matplotlib.figure import Figure

import dmptorch as dt
from dmptorch.analysis.reconstruction import Reconstruction

ODD = r"$\oops$ <b>"  # neither mathematics nor markup
GRAPH = dt.Graph.from_edges([("a", "b"), ("b", "c"), ("b", ODD)])
MODEL = dt.SI(GRAPH, np.linspace(0.1, 0.6, 6))


@pytest.fixture(scope="module")
def seen():
    return dt.simulate(MODEL, 400, 6)


@pytest.fixture(scope="module")
def result(seen):
    return dt.fit(dt.SI(GRAPH), seen)


def part(ax, name):
    (found,) = [child for child in ax.get_children() if child.get_gid() == name]
    return found


def remarks(ax):
    return " ".join(part(ax, "footnote").get_text().split())


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_the_examples_run():
    outcome = doctest.testmod(dt.plot)
    assert not outcome.failed
    assert outcome.attempted > len(dt.plot.__all__)


def test_plots_use_the_given_axes_and_change_nothing_global(result, seen):
    before, figures = dict.copy(matplotlib.rcParams), Gcf.get_num_fig_managers()
    figure = Figure()
    calls = {dt.plot.network: result, dt.plot.coefficients: result, dt.plot.curve: seen}
    for (plot, argument), ax in zip(calls.items(), figure.subplots(3), strict=True):
        assert plot(argument, ax=ax) is ax
    figure.draw_without_rendering()
    assert dt.plot.network(result)._repr_png_().startswith(b"\x89PNG")
    assert (dict.copy(matplotlib.rcParams), Gcf.get_num_fig_managers(), len(figure.axes)) == (before, figures, 3)


def test_an_edge_has_the_width_of_its_own_coupling(result):
    positions = {label: (number, number**2) for number, label in enumerate(GRAPH.labels)}
    ax = dt.plot.network(result, positions=positions, hidden=["c"])
    lines, node = part(ax, "edges"), {point: label for label, point in positions.items()}
    edges = [(node[tuple(arc[0])], node[tuple(arc[-1])]) for arc in lines.get_segments()]
    alpha = dict(zip(GRAPH.edges, result.alpha.tolist(), strict=True))
    assert np.corrcoef(lines.get_linewidths(), [alpha[edge] for edge in edges])[0, 1] == pytest.approx(1)
    nodes = part(ax, "nodes")
    assert nodes.get_offsets()[nodes.get_facecolors().min(axis=1) == 1].tolist() == [list(positions["c"])]


def test_a_large_network_says_what_it_left_out():
    graph = dt.Graph.from_networkx(nx.random_regular_graph(3, 400, seed=0))
    result = dt.fit(dt.SI(graph, tied=True), dt.simulate(dt.SI(graph, 0.3), 100, 4), "mle")
    ax = dt.plot.network(result, max_edges=40)
    assert len(part(ax, "edges").get_segments()) == 40
    assert "40 strongest of 600 edges" in remarks(ax)
    assert "40 strongest of 600 couplings" in remarks(dt.plot.coefficients(result))
    assert "the first 20 of 600 rows" in result._repr_html_()


def test_the_forest_plot_shows_the_table(seen, result):
    lower, upper = result.interval(0.5)
    drawn = np.array(part(dt.plot.coefficients(result, level=0.5), "intervals").get_segments())[..., 0]
    np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(np.column_stack([lower, upper]), axis=0))
    nodes = pd.DataFrame({"old": [0, 1, 1, 0]}, index=GRAPH.labels)
    regression = dt.fit(dt.SI(GRAPH, dt.Regression("target_old", nodes=nodes)), seen)
    row, ax = regression.coefficients(0.8).loc["target_old"], dt.plot.coefficients(regression, level=0.8)
    assert (rows(ax), ax.get_xscale()) == (["target_old"], "log")
    assert part(ax, "intervals").get_segments()[0][:, 0] == pytest.approx([row["ratio_lower"], row["ratio_upper"]])
    assert "'Intercept'" in remarks(ax)
    ax = dt.plot.coefficients(regression, names=["target_old", "Intercept"])
    assert part(ax, "estimates").get_offsets()[0, 0] == pytest.approx(row["estimate"])


def test_the_tree_links_each_case_to_its_infector():
    one = dt.Cascades.from_times([[0, 2, 3, 5]], 6, labels=GRAPH.labels)
    found = dt.reconstruct(MODEL, one, 0)
    for each in (found, found.sample(1)[0]):
        ax = dt.plot.tree(each)
        assert rows(ax) == ["a", "b", "c", ODD]
        assert np.array(part(ax, "links").get_segments())[..., 0].tolist() == [[0, 2], [2, 3], [2, 5]]
        assert "&lt;b&gt;" in each._repr_html_()
    assert "earliest 2 of 4" in remarks(dt.plot.tree(found, max_nodes=2))
    assert "no case" in remarks(dt.plot.tree(replace(found, times=torch.eye(7)[[6] * 4])))


def test_cases_that_name_each_other_as_infectors_are_still_drawn():
    times = torch.tensor([[0, 1.0, 0], [0, 1.0, 0]])
    ax = dt.plot.tree(Reconstruction(dt.Graph.from_edges([("a", "b")]), times, torch.tensor([0.6, 0.6])))
    assert rows(ax) == ["a", "b"]
    assert "2 cases lack a link" in remarks(ax)


def test_the_curve_counts_what_was_seen(seen):
    counts = np.bincount(seen.to_times().flatten())[:6]
    np.testing.assert_allclose(dt.plot.curve(seen).patches[0].get_data().values, counts)
    ax = dt.plot.curve(seen.snapshots([0, 2, 5]))
    expected = [counts[0], *[counts[1:3].mean()] * 2, *[counts[3:].mean()] * 3]
    np.testing.assert_allclose(ax.patches[0].get_data().values, expected)
    assert "spread evenly" in remarks(ax)
    tests = pd.DataFrame({"node": list("aabc"), "time": [3, 1, 2, 2], "result": ["positive"] * 3 + ["negative"]})
    assert dt.plot.curve(dt.Cascades.from_tests(tests, 4)).patches[0].get_data().values.tolist() == [0, 1, 1, 0]


def test_the_forecast_begins_where_its_own_cascades_end(seen):
    ahead = dt.forecast(MODEL, seen[:5].truncate(3), 4)
    total = ahead.total(0.5).query("cascade == 2")
    ax = dt.plot.curve(seen, ahead, cascade=2, cumulative=True, level=0.5)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.column_stack([np.arange(2, 7), total["mean"]]))
    np.testing.assert_allclose(ax.patches[1].get_data().values, total["upper"])
    steps, new = dt.plot.curve(seen[:5], ahead).lines[0].get_data()
    np.testing.assert_allclose([steps, new], [np.arange(3, 7), np.diff(ahead.total().groupby("step")["mean"].sum())])
    assert "Forecast, 4 steps ahead" in ahead._repr_html_()
    with pytest.raises(dt.InputError, match="lacks the cascades 5, 6"):
        dt.plot.curve(seen, ahead)
    with pytest.raises(dt.InputError, match="from 1 to 5, and cannot be summed"):
        dt.plot.curve(seen[:5], replace(ahead, ends=torch.arange(1, 6)))


def test_calibration_shows_the_chosen_models(result, seen):
    evaluation = dt.evaluate(result, seen[:100])
    (points,) = dt.plot.calibration(evaluation, models="rewired").collections
    expected = evaluation.calibration.query("model == 'rewired'")[["predicted", "observed"]]
    np.testing.assert_allclose(points.get_offsets(), expected)
    assert "<td>no network</td>" in evaluation._repr_html_()
    with pytest.raises(dt.InputError, match=r"models has 'best', .* choose from 'fit'"):
        dt.plot.calibration(evaluation, models=["best"])


def test_designs_and_measurements_show_as_tables():
    for found in (dt.choose_seeds(MODEL, 4, 3), dt.choose_nodes(MODEL, 4, 3, num_cascades=50)):
        assert "<td>b</td>" in found._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, c: dt.plot.network(r.model), "result is of type SI; give what dt.fit"),
        (lambda r, c: dt.plot.network(r, ax=Figure()), "ax is a Figure"),
        (lambda r, c: dt.plot.network(r, hidden=["z"]), "'z'"),
        (lambda r, c: dt.plot.network(r, positions={"a": (0, 0)}), "positions lacks the nodes"),
        (lambda r, c: dt.plot.network(r, positions=dict.fromkeys(GRAPH.labels, 1)), "give two finite numbers"),
        (lambda r, c: dt.plot.network(r, step=2), "step is 2"),
        (lambda r, c: dt.plot.coefficients(r, level=95), "level is 95"),
        (lambda r, c: dt.plot.coefficients(r, names="profile"), "names has 'profile'"),
        (lambda r, c: dt.plot.tree([]), r"of type list; give one cascade's"),
        (lambda r, c: dt.plot.curve(r), "the cascades are a Result"),
        (lambda r, c: dt.plot.curve(c, 5), "forecast is of type int"),
        (lambda r, c: dt.plot.curve(c, cascade="x"), "there is no cascade 'x'"),
        (lambda r, c: dt.plot.calibration(r), "give what dt.evaluate returns"),
        (lambda r, c: dt.write_report("r.html", r.model, c), "result is of type SI"),
    ],
)
def test_a_wrong_argument_is_named(result, seen, call, message):
    with pytest.raises(dt.InputError, match=message):
        call(result, seen)


def test_a_frozen_coupling_is_marked_wherever_it_is_shown(seen, tmp_path):
    frozen = dt.fit(dt.SI(GRAPH, 0.9), seen, freeze=[0])
    assert sum("held fixed" in label.get_text() for label in dt.plot.coefficients(frozen).get_yticklabels()) == 1
    assert "held fixed" in [text.get_text() for text in dt.plot.network(frozen).get_legend().get_texts()]
    assert "held_fixed" in frozen._repr_html_()
    types = ["home"] + ["work"] * (GRAPH.num_edges - 1)
    dt.write_report(tmp_path / "r.html", dt.fit(dt.SI(GRAPH, 0.32, tied=types), seen, freeze=[0]), seen)
    assert "home = 0.320 (held fixed)" in (tmp_path / "r.html").read_text()


def test_the_report_gives_both_cautions_on_a_fit_without_error_bars(tmp_path):
    graph = dt.Graph.from_networkx(nx.path_graph("abcde"))
    seen = dt.simulate(dt.SI(graph, 0.3), 200, sources=["a"]).hide(["e"])
    dt.write_report(tmp_path / "r.html", dt.fit(dt.SI(graph), seen, "dmp"), seen)
    page = (tmp_path / "r.html").read_text()
    assert "This fit has no error bars. Not identifiable" in page
    assert "Brackets hold" not in page


def test_labels_that_are_numbers_are_not_rounded():
    model = dt.SI(dt.Graph.from_edges([(100.001, 100.002)]), 0.5)
    seen = dt.simulate(model, 50, sources=[100.001])
    for found in (dt.fit(model, seen), dt.reconstruct(model, seen, 0)):
        assert "<td>100.002</td>" in found._repr_html_()
