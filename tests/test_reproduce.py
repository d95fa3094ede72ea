import importlib
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import couplings, histories, marginals_of, random_graph

SCRIPTS = Path(__file__).resolve().parents[1] / "scripts"
NAMES = {"complete", "hidden", "noise", "jitter", "snapshots", "correlations", "structure", "cycles"}


@pytest.fixture(scope="module")
def script():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(SCRIPTS)
        yield importlib.import_module("reproduce")


@pytest.fixture(scope="module")
def out(script, tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    assert script.main(["--quick", "--out", str(folder)]) == 0
    return folder


def test_the_quick_run_writes_every_experiment_with_its_findings(out):
    """One test, so that workers side by side do not each repeat the run."""
    results = pd.read_csv(out / "results.csv")
    assert set(results.experiment) == NAMES == {path.stem for path in out.glob("*.png")}
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in out.glob("*.png"))
    assert results.error.between(0, 1).all()

    case = ["experiment", "network", "cascades", "hidden", "spacing"]
    errors = results.pivot(index=case, columns="method", values="error")
    assert errors.drop("cycles").constant.between(0.15, 0.5).all()
    few, many = (errors.loc["complete", "tree-50", size, 0, 1] for size in (30, 300))
    assert many.mle < many.dmp < many.constant
    assert many.mle < few.mle / 2
    noisy = errors.loc["noise", "tree-50", 300, 0, 1]
    assert many.mle < noisy["mle-naive"] < noisy.constant
    hidden = errors.loc["hidden", "power-law-20", 30, 2, 1]
    assert hidden[["mle", "hts", "dmp-star-ml"]].lt(hidden.constant).all()

    topology = pd.read_csv(out / "topology.csv", index_col="network")
    assert topology.loc["true", ["average degree", "density", "shortest paths"]].tolist() == [1.8, 0.2, 90]
    assert topology["true edges"]["DMP"] < topology["true edges"]["MLE"]

    for ring in results[results.experiment == "cycles"].itertuples():
        assert json.loads(ring.details)["exact_steps"] == math.ceil(int(ring.network.removeprefix("ring-")) / 2)
        assert ring.error > 1e-3


@pytest.mark.slow
def test_an_interrupted_run_goes_on(script, tmp_path, capsys):
    arguments, path = ["cycles", "--quick", "--out", str(tmp_path)], tmp_path / "results.csv"
    script.main(arguments)
    whole = path.read_text()
    path.write_text(whole[:-20])
    script.main(arguments)
    assert "1 of 4 points to measure" in capsys.readouterr().out
    assert path.read_text() == whole


@pytest.mark.slow
def test_public_networks_are_skipped_aloud(script, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(script, "measure", lambda point, data: script.Outcome("ok", 0.1))
    script.main(["hidden", "--out", str(tmp_path)])
    assert "skipping the public networks monastery, retweet, tribes" in capsys.readouterr().out
    assert set(pd.read_csv(tmp_path / "results.csv").network) == {"power-law-20"}


@pytest.mark.slow
def test_public_networks_are_read(script, data):
    for name in ("monastery", "retweet", "tribes"):
        outcome = script.measure(script.Point("hidden", name, 300, 2, 1, 0, "dmp-star-ml"), data)
        assert outcome.error < 0.25


@pytest.mark.slow
def test_mistakes_are_named(script, tmp_path, capsys):
    with pytest.raises(SystemExit):
        script.main(["hiden"])
    assert "there is no experiment 'hiden'" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="check --data"):
        script.main(["hidden", "--data", str(tmp_path), "--out", str(tmp_path)])
    (tmp_path / "results.csv").write_text("other,columns\n")
    with pytest.raises(SystemExit, match="not a table of this script's results"):
        script.main(["cycles", "--out", str(tmp_path)])
    assert (tmp_path / "results.csv").read_text() == "other,columns\n"


@pytest.mark.slow
def test_the_exact_marginals_agree_with_enumeration(script):
    graph, initial = random_graph(0, nodes=5, edges=6), np.linspace(0.1, 0.3, 5)
    alpha = couplings(graph)
    found = importlib.import_module("paper.measure").exact_marginals(graph, alpha, initial, 4)
    np.testing.assert_allclose(found, marginals_of(histories(graph, alpha, initial, 4), 4)[:, :4], atol=1e-12)
