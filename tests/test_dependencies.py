"""One use of each dependency, through the public interface. CI runs these under the lowest declared versions too."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import dmptorch as dt

GRAPH = dt.Graph.from_networkx(nx.cycle_graph(5))
EVENTS = pd.DataFrame({"cascade": [1, 1, 2], "node": ["a", "b", "b"], "time": [0, 2, 0]})


@pytest.fixture(scope="module")
def seen():
    return dt.simulate(dt.SI(GRAPH, 0.3), 1000, 5, sources="one").hide([2])


@pytest.fixture(scope="module")
def result(seen):
    return dt.fit(dt.SI(GRAPH), seen)


@pytest.mark.parametrize(("suffix", "write"), [("csv", "to_csv"), ("parquet", "to_parquet"), ("xlsx", "to_excel")])
def test_a_table_of_cascades_is_read(suffix, write, tmp_path):
    path = tmp_path / f"events.{suffix}"
    getattr(EVENTS, write)(path, index=False)
    assert dt.read_cascades(path, horizon=4).to_times().tolist() == [[0, 2], [4, 0]]


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_text_is_decoded(encoding, tmp_path):
    (tmp_path / "edges.txt").write_text("Zoë Bo\n", encoding=encoding)
    assert dt.read_graph(tmp_path / "edges.txt").labels == ("Zoë", "Bo")


@pytest.mark.parametrize(
    "text",
    [
        "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n3 2\n2 1\n",
        '{"nodes": [{"id": 1}, {"id": 2}, {"id": 3}], '
        '"links": [{"source": 3, "target": 2}, {"source": 2, "target": 1}]}',
    ],
)
def test_edges_keep_their_order(text, tmp_path):
    (tmp_path / "graph").write_text(text)
    assert dt.read_graph(tmp_path / "graph").edges == [("3", "2"), ("2", "1"), ("2", "3"), ("1", "2")]


def test_dates_are_read(tmp_path):
    EVENTS.assign(time=["2020-03-01", "2020-03-03", "2020-04-01"]).to_csv(tmp_path / "events.csv", index=False)
    assert dt.read_cascades(tmp_path / "events.csv", horizon=4, step="1d").to_frame()["time"].tolist() == [0, 2, 0]


@pytest.mark.parametrize(("suffix", "write"), [("txt", nx.write_edgelist), ("graphml", nx.write_graphml)])
def test_a_graph_is_read(suffix, write, tmp_path):
    write(nx.cycle_graph(5), tmp_path / f"graph.{suffix}")
    assert dt.read_graph(tmp_path / f"graph.{suffix}").num_edges == 10


def test_a_fit_finds_the_couplings(result):
    table = result.to_frame()
    assert table["alpha"].mean() == pytest.approx(0.3, abs=0.03)
    assert (table["lower"] < table["upper"]).all()


def test_chains_are_diagnosed(seen):
    row = dt.fit(dt.SI(GRAPH, tied="all"), seen[:50], dt.EM(draws=1)).coefficients().loc["alpha"]
    assert row["r_hat"] < 1.01 < 400 <= row["ess"]


def test_a_formula_is_measured_before_it_is_expanded():
    with pytest.raises(dt.InputError, match="limit of 300 columns"):
        dt.SI(dt.Graph.from_networkx(nx.cycle_graph(30)), dt.Regression("source:target"))


def test_a_regression_finds_a_hazard_ratio():
    people = pd.DataFrame({"child": [0, 1, 0, 1, 0]})
    truth = dt.Regression("target_child", nodes=people, coefficients={"Intercept": -2.0, "target_child": 0.7})
    cascades = dt.simulate(dt.SI(GRAPH, truth), 1000, 5, sources="one")
    fitted = dt.fit(dt.SI(GRAPH, dt.Regression("target_child", nodes=people)), cascades)
    assert fitted.coefficients().loc["target_child", "estimate"] == pytest.approx(0.7, abs=0.2)


def test_the_likelihood_rises_towards_the_truth(seen):
    model = dt.SI(GRAPH, 0.1, tied="all")
    model.log_prob(seen).sum().backward()
    assert all((parameter.grad > 0).all() for parameter in model.couplings.parameters())


def test_the_back_ends_give_the_same_marginals():
    fused, scatter = (dt.SI(GRAPH, 0.3, backend=name)([0.2] * 5, 4).detach() for name in ("fused", "scatter"))
    np.testing.assert_allclose(fused, scatter, atol=1e-12)


def test_a_result_is_saved_and_loaded(result, tmp_path):
    result.save(tmp_path / "fit.pt")
    assert torch.equal(dt.load(tmp_path / "fit.pt").alpha, result.alpha)


def test_a_report_holds_plots(result, seen, tmp_path):
    dt.write_report(tmp_path / "report.html", result, seen)
    assert "<svg" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_fit_shows_its_progress_and_logs_to_tensorboard(seen, tmp_path):
    dt.fit(dt.SI(GRAPH), seen, progress=True, log_dir=tmp_path)
    assert list(tmp_path.rglob("events.out.tfevents.*"))
