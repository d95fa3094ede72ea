import io
from pathlib import Path

import pandas as pd
import pytest

from dmptorch.cli import parser
from dmptorch.fitting.auto import PRESETS
from dmptorch.models.storage import PROCESSES


def table(printed):
    return pd.read_csv(io.StringIO(printed.out))


@pytest.fixture
def run(command):
    Path("net.txt").write_text("a b\nb c\nc d\nb 007\n")
    return command


def test_simulate_fit_evaluate_predict_compare(run):
    run("simulate --graph net.txt --cascades 20000 --out c.csv --truth-out truth.csv")
    assert pd.read_csv("c.csv")["cascade"].nunique() == 20_000  # a third of them are empty
    fitted = table(run("fit c.csv --graph net.txt --save fit.pt"))
    assert list(fitted)[:3] == ["source", "target", "alpha"]
    assert "007" in set(fitted["source"])
    assert table(run("evaluate fit.pt --truth truth.csv"))["error"][0] < 0.02
    first_step = table(run("predict fit.pt --sources a")).query("node == 'b' and time == 1")
    assert first_step["active"].item() == pytest.approx(fitted["alpha"][0])
    run("compare c.csv --graph net.txt --truth truth.csv --methods mle,dmp --out table.csv")
    assert pd.read_csv("table.csv")["method"].tolist() == ["mle", "dmp", "constant 0.5"]


def test_hidden_nodes_pass_from_simulate_to_fit(run):
    run("simulate --graph net.txt --hide 0.2 --hidden-out h.txt --sources one --out c.csv")
    (hidden,) = Path("h.txt").read_text().split()[1:]
    assert hidden not in set(pd.read_csv("c.csv", dtype=str)["node"])
    assert "1 hidden" in run("fit c.csv --graph net.txt --hidden h.txt").err


@pytest.mark.slow
def test_demo(run):
    assert "constant 0.5" in run("demo").out
    assert list(Path("runs/demo").glob("*/auto/events.*"))
    assert "Medici" in next(Path("runs/demo").glob("*/report.html")).read_text()


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("1,a,0\n1,zed,1", "", "node 'zed' in cascade '1' is not in the graph"),
        ("1,a,0\n1,b,-1", "", "line 3: time is -1"),
        ("1,a,0\n1,d,1", "--method mle", "cannot explain node 'd' at time 1"),
        ("1,a,0", "--out c.csv", "another file of this run"),
        ("1,a,0", "--out nowhere/edges.csv", "there is no folder"),
        ("1,a,0", "--method best", "invalid choice"),
    ],
)
def test_bad_input_ends_in_one_clear_line(run, rows, flags, message):
    Path("c.csv").write_text(f"cascade,node,time\n{rows}\n")
    printed = run(f"fit c.csv --graph net.txt {flags}", status=2)
    assert message in printed.err.splitlines()[-1]
    assert not printed.out


def test_bad_couplings_and_missing_files(run):
    Path("e.csv").write_text("source,target,alpha\na,b,1.2\n")
    assert "line 2: alpha is 1.2" in run("predict e.csv --sources a", status=2).err
    assert "absent.csv: No such file" in run("fit absent.csv --graph net.txt", status=1).err


def test_the_parser_lists_every_method_and_model():
    assert set(parser.METHODS) == {"auto", *PRESETS}
    assert set(parser.MODELS) == set(PROCESSES)
