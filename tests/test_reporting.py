"""The report, the TensorBoard log and the closing summary of the command line."""

import re
import runpy
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from conftest import ROOT
from tensorboard import context
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins import base_plugin
from tensorboard.plugins.hparams import api_pb2, backend_context, get_experiment, list_session_groups

import dmptorch as dt
from dmptorch.fitting.printing import learned_lines

GRAPH = dt.Graph.from_networkx(nx.cycle_graph(6))
KINDS = ["home" if min(edge) % 2 else "work" for edge in GRAPH.edges]


@pytest.fixture(scope="module")
def seen():
    return dt.simulate(dt.SI(GRAPH, np.where(np.array(KINDS) == "home", 0.5, 0.1), background=0.02), 300, 6)


@pytest.fixture
def no_images(monkeypatch):
    """They take most of the time of a small logged fit."""
    monkeypatch.setattr("dmptorch.drawing.canvas.pixels", lambda draw: np.zeros((1, 1, 3), np.uint8))


def parameter_rows(path):
    tables = re.findall(r'<table class="parameters">.*?</table>', path.read_text(encoding="utf-8"), re.S)
    return re.findall(r'<td class="text">(.*?)<td>(.*?)<td>', re.sub("</?bdi>", "", "".join(tables)))


def test_the_report_has_one_row_for_each_parameter(seen, tmp_path):
    result = dt.fit(dt.DelayedSI(GRAPH, tied=KINDS, profile=2, background=0.1), seen)
    dt.write_report(path := tmp_path / "r.html", result, seen)
    shown = {name: float(value) for name, value in parameter_rows(path)}
    assert shown == pytest.approx(result.coefficients()["estimate"].to_dict(), rel=5e-3)
    page = path.read_text(encoding="utf-8")
    assert page.index("by type of edge: home") < page.index("The fit converged") < page.index("Shared parameters")


def test_the_report_leads_with_what_failed(seen, tmp_path):
    with pytest.warns(dt.ConvergenceWarning):
        result = dt.fit(dt.SI(GRAPH, tied=True, background=0.1), seen, dt.DMPLikelihood(max_iterations=1))
    dt.write_report(path := tmp_path / "r.html", result, seen)
    claims = re.findall("<b>(.*?)</b>", path.read_text(encoding="utf-8"))
    assert claims[0] == "The fit did not converge."
    assert "This fit has no error bars." in claims
    assert sum("↔" in name for name, _ in parameter_rows(path)) == 6


def test_the_report_tells_learned_couplings_from_the_others(tmp_path):
    graph = dt.Graph.from_edges([("a", "b"), ("b", "c"), ("d", "c")], directed=True)
    seen = dt.simulate(dt.SI(graph, 0.3), 100, 5, sources=["a"])
    dt.write_report(path := tmp_path / "r.html", dt.fit(dt.SI(graph, 0.9), seen, freeze=[0]), seen)
    assert [name for name, _ in parameter_rows(path)] == [
        "a → b <i>(held fixed)</i>",
        "b → c",
        "d → c <i>(not identifiable)</i>",
    ]
    page = path.read_text(encoding="utf-8")
    assert "The strongest by the lower end of their interval: b → c" in page
    assert "The data do not determine d → c," in page


def test_the_log_has_the_validation_loss_and_the_shared_parameters(seen, tmp_path):
    train, test = seen.split()
    model = dt.SI(GRAPH, tied=KINDS, background=0.1)
    result = dt.fit(model, train, validation=test, log_dir=tmp_path)
    log = EventAccumulator(str(tmp_path)).Reload()
    losses = [event.value for event in log.Scalars("loss/validation")]
    assert losses[0] > losses[-1] == pytest.approx(-result.model.log_prob(test).mean().item())
    assert f"validation loss on 60 cascades is {losses[-1]:.6g}" in " ".join(result.notes)
    for name, estimate in result.coefficients()["estimate"].items():
        assert log.Scalars(f"parameters/{name}")[-1].value == pytest.approx(estimate)
    assert sorted(log.Tags()["images"]) == ["coefficients", "marginals"]
    assert result.alpha.tolist() == dt.fit(model, train).alpha.tolist()


def test_a_folder_that_is_used_again_keeps_the_fits_apart(seen, tmp_path):
    kept = {"checkpoint": tmp_path / "kept", "checkpoint_every": 0, "resume": True}
    results = [dt.fit(dt.SI(GRAPH), seen[:size], log_dir=tmp_path / "log") for size in (100, 200)]
    for folder, result in zip(("log", "log/fit-2"), results, strict=True):
        objectives = EventAccumulator(str(tmp_path / folder)).Reload().Scalars("objective")
        assert [event.value for event in objectives] == pytest.approx(result.history[:, 0].tolist())
    for folder in ("own", "own", "log"):
        dt.fit(dt.SI(GRAPH), seen, log_dir=tmp_path / folder, **kept)
    assert sorted(each.parts[-2:] for each in tmp_path.glob("*/fit-*")) == [("log", "fit-2"), ("log", "fit-3")]


def test_validation_that_cannot_be_scored_is_refused_or_noted(seen):
    with pytest.raises(dt.InputError, match=r"validation is 0\.2; give held-out cascades"):
        dt.fit(dt.SI(GRAPH), seen, validation=0.2)
    with pytest.raises(dt.InputError, match="in validation cannot be scored: the times have 2 columns"):
        dt.fit(dt.SI(GRAPH, background=0.1), seen, validation=dt.Cascades.from_times([[0, 1]], 6))
    with pytest.warns(dt.FitWarning, match="validation loss is infinite"):
        dt.fit(dt.SI(GRAPH), dt.simulate(dt.SI(GRAPH, 0.3), 300, 6), validation=seen)


@pytest.mark.parametrize("couplings", [0.5, dt.Regression("1")], ids=["edges", "regression"])
def test_the_log_shows_how_well_chains_agree(couplings, tmp_path, no_images):
    seen = dt.simulate(dt.SI(GRAPH, 0.3), 20, 5).hide([2])
    result = dt.fit(dt.SI(GRAPH, couplings), seen, dt.EM(draws=30), log_dir=tmp_path, hidden_sources=True)
    r_hat = EventAccumulator(str(tmp_path)).Reload().Scalars("chains/largest_r_hat")[-1].value
    assert 0.95 < r_hat < 1.1
    if couplings != 0.5:
        assert r_hat == pytest.approx(result.coefficients()["r_hat"].max())


def test_hparams_shows_the_options_of_all_methods_and_sorts_by_each(tmp_path, no_images):
    seen = dt.simulate(dt.SI(GRAPH, 0.3), 300, 5)
    methods = [dt.DMP(), dt.DMP(horizon=3), dt.DMP(horizon="girth"), dt.MLE(), dt.DMPLikelihood()]
    methods += [dt.EM(prior=None), dt.EM(prior=dt.Prior(0.3, 5), starts=np.int64(1))]
    for number, method in enumerate(methods):
        dt.fit(dt.SI(GRAPH), seen, method, log_dir=tmp_path / str(number))
    runs = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(tmp_path)).Reload()
    provider = data_provider.MultiplexerDataProvider(runs, str(tmp_path))
    server = context.RequestContext(), backend_context.Context(base_plugin.TBContext(data_provider=provider)), ""
    experiment = get_experiment.Handler(*server, api_pb2.GetExperimentRequest()).run()
    columns = [info.name for info in experiment.hparam_infos]
    assert {"horizon", "horizon_rule", "solver", "max_cost", "shrinkage", "prior", "starts", "seed"} <= set(columns)
    assert "final/seconds" in {info.name.tag for info in experiment.metric_infos}
    for column in [*({"hparam": name} for name in columns), *({"metric": i.name} for i in experiment.metric_infos)]:
        request = api_pb2.ListSessionGroupsRequest(
            col_params=[column | {"order": api_pb2.ORDER_ASC}], allowed_statuses=api_pb2.Status.values(), slice_size=99
        )
        groups = list_session_groups.Handler(*server, request).run().session_groups
        assert len(groups) == len(methods)
        assert column != {"hparam": "horizon"} or groups[0].name == "1"


def test_the_command_gives_intervals_and_logs_its_validation(command, no_images):
    Path("g.csv").write_text("source,target\na,b\nb,c\n")
    command("simulate --graph g.csv --cascades 200 --background 0.05 --out c.csv")
    said = command("fit c.csv --graph g.csv --background shared --validation 0.2 --log-dir runs --save f.pt").err
    row = dt.load("f.pt").coefficients().loc["background"]
    assert f"background: {row['estimate']:.3g} (95% interval {row['lower']:.3g} to {row['upper']:.3g})" in said
    assert EventAccumulator("runs/validation").Reload().Scalars("final/validation_loss")[0].value > 0


@pytest.mark.parametrize("process", [dt.Threshold, dt.Rumour])
def test_a_loaded_fit_keeps_the_order_of_its_rows(process, seen, tmp_path):
    result = dt.fit(process(GRAPH, tied="all", background=0.1), seen[:100], dt.EM(refine=False))
    result.save(tmp_path / "f.pt")
    table = dt.load(tmp_path / "f.pt").coefficients()
    assert table.equals(result.coefficients())
    last = table.iloc[-1]
    assert learned_lines(result.model, result._uncertainty)[-1].endswith(f"{last['lower']:.3g} to {last['upper']:.3g})")
    assert last.name in ("threshold[3]", "stifling")


@pytest.mark.slow
def test_the_readme_figure_is_small(tmp_path):
    runpy.run_path(ROOT / "scripts" / "readme_figure.py")["main"](tmp_path / "figure.png")
    assert 5_000 < (tmp_path / "figure.png").stat().st_size < 100_000
