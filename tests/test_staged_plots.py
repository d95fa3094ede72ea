"""Figures, the report and TensorBoard under reinfection and declared states."""

import html

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_plots import ODD, part, remarks

import dmptorch as dt

GRAPH = dt.Graph.from_edges([("a", "b"), ("b", "c")])
SIS = dt.SIS(GRAPH, 0.7, "all", recovery=0.3)
DECLARED = dt.Compartments(
    GRAPH,
    0.5,
    "all",
    transitions=[
        dt.Infection("well", "exposed", by=ODD),
        dt.Progression("exposed", ODD, duration=[0.5, 0.5]),
        dt.Progression(ODD, "well", chance=0.3),
    ],
)


def bars(ax):
    return {each.get_label(): (each.get_data().values - each.get_data().baseline).tolist() for each in ax.patches}


def line(ax, label):
    (found,) = [each for each in ax.lines if each.get_label() == label]
    return found.get_xydata()


def results(*rows):
    return pd.DataFrame(rows, columns=["node", "time", "result"])


def test_recorded_reinfections_are_drawn_as_the_number_infectious():
    seen = dt.simulate(SIS, 20, 8, sources="one")
    counts = seen.states.query("result == 'I'").groupby("time").size()
    assert bars(dt.plot.curve(seen)) == {"seen infectious": counts.tolist()}
    assert dt.plot.curve(seen, infectious=False).get_ylabel() == "new activations"
    assert dt.plot.curve(seen, cumulative=True).get_ylabel() == "activations so far"
    with pytest.raises(dt.InputError, match="leave out cumulative"):
        dt.plot.curve(seen, infectious=True, cumulative=True)
    with pytest.raises(dt.InputError, match="covers 1 cascades, and 20 are drawn"):
        dt.plot.curve(seen, reconstruction=dt.reconstruct(SIS, seen, 0))


def test_a_reconstruction_and_a_forecast_of_tests_and_stays():
    tests = results(("a", 0, "positive"), ("a", 0, "positive"), ("a", 2, "negative"), ("c", 3, "I"))
    seen = dt.Cascades.from_tests(tests, 5).with_stays(pd.DataFrame({"node": ["c"], "enter": [2], "leave": [None]}))
    found, ahead = dt.reconstruct(SIS, seen, 0), dt.forecast(SIS, seen, 3)
    ax = dt.plot.curve(seen, ahead, reconstruction=found)
    assert (bars(ax)["tested positive"], bars(ax)["seen infectious"]) == ([1, 0, 0, 0, 0], [0, 0, 0, 1, 0])
    np.testing.assert_allclose(line(ax, "reconstructed mean")[:, 1], found.states[..., 1].sum(dim=0))
    np.testing.assert_allclose(line(ax, "forecast mean").T, [[4, 5, 6, 7], ahead.prevalence()["mean"]])
    assert dt.plot.curve(seen, ahead).get_ylabel() == "infectious nodes"


@pytest.mark.parametrize("process", [dt.SI, dt.SIR])
def test_without_reinfection_a_reconstruction_is_drawn_as_activations(process):
    seen = dt.simulate(model := process(GRAPH), 2, 6, sources=["a"]).hide(["b"])
    found = dt.reconstruct(model, seen)
    ax = dt.plot.curve(seen, dt.forecast(model, seen, 2), reconstruction=found, cumulative=True)
    assert line(ax, "reconstructed mean")[-1, 1] == pytest.approx(
        sum(each.to_frame()["active"].sum() for each in found)
    )
    assert dt.plot.curve(seen, dt.forecast(model, seen, 2), reconstruction=found).get_ylabel() == "new activations"


def test_a_first_state_of_another_name_is_not_an_activation():
    seen = dt.Cascades.from_tests(results(("a", 0, "well"), ("a", 3, ODD)), 4)
    assert "name a state are not counted" in remarks(dt.plot.curve(seen))
    ax = dt.plot.curve(seen, reconstruction=dt.reconstruct(DECLARED, seen), infectious=False)
    assert bars(ax) == {"first positive test": [0, 0, 0, 1]}


def test_a_tree_links_first_infections():
    """`c` infects `b` twice, but only after `a` has done so once."""
    paths = {"a": "ISSSSSS", "b": "SISISIS", "c": "SSIIIII"}
    rows = [(node, time, state) for node, path in paths.items() for time, state in enumerate(path)]
    found = dt.reconstruct(SIS, dt.Cascades.from_tests(results(*rows), 7), 0)
    ax = dt.plot.tree(found)
    assert part(ax, "links").get_array().tolist() == [1, 1]
    assert "Only first infections" in remarks(ax)
    assert "Later infections are not drawn: 2" in remarks(dt.plot.tree(found.sample(1)[0]))


def test_the_report_keeps_the_names_of_states_as_text(tmp_path):
    seen = dt.simulate(DECLARED, 40, 10, sources="one")
    dt.write_report(tmp_path / "report.html", dt.fit(DECLARED, seen), seen)
    page = (tmp_path / "report.html").read_text()
    assert ODD not in page
    assert f"well → exposed, infected by {html.escape(ODD)}" in page
    assert "The duration of exposed was given" in page
    assert "infectious nodes" in page


def test_tensorboard_does_not_compare_stays_with_simulations_that_lack_them(tmp_path):
    stays = pd.DataFrame({"node": ["c"], "enter": [0], "leave": [5]})
    dt.fit(SIS, dt.simulate(SIS, 40, 6, sources="one").with_stays(stays), log_dir=tmp_path)
    assert EventAccumulator(str(tmp_path)).Reload().Tags()["images"] == ["coefficients"]
