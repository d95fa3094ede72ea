"""Checkpoints, Ctrl-C, updates, cascades in parts, and stored files."""

import io
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from conftest import ROOT
from oracles import couplings

import dmptorch as dt
from dmptorch.cli.main import main
from dmptorch.fitting.structure.spike_slab import Sampler
from dmptorch.io import archive
from dmptorch.io.atomic import replacing
from dmptorch.runtime.checkpoints import Best
from dmptorch.runtime.ranks import Ranks

RING = dt.Graph.from_networkx(nx.cycle_graph(6))
TRUTH = couplings(RING)


@pytest.fixture(scope="module")
def seen():
    return dt.simulate(dt.SI(RING, TRUTH), 2000, 5).hide([0, 2, 4])


@pytest.fixture
def stop_at(monkeypatch):
    """Make fits raise when they reach an iteration."""

    def arm(when, error):
        def stopping(self, iteration, step, keep=Best.__call__):
            keep(self, iteration, step)
            if iteration == when:
                monkeypatch.undo()
                raise error

        monkeypatch.setattr(Best, "__call__", stopping)

    return arm


@pytest.mark.filterwarnings("ignore::dmptorch.FitWarning")
@pytest.mark.parametrize(
    "method",
    [
        "em",
        dt.MLE(tolerance=0.05),
        "dmp-likelihood",
        dt.DMP(optimizer=lambda p: torch.optim.Adam(p, lr=0.05), max_iterations=12),
        dt.DMP(solver="online", max_iterations=12),
        dt.DMP(solver="gauss-newton", max_iterations=5),
        dt.HTS(samples=10, tolerance=0, max_iterations=5),
    ],
)
def test_a_resumed_fit_ends_where_an_unbroken_one_does(seen, method, stop_at, tmp_path):
    whole = dt.fit(dt.SI(RING), seen, method)
    for when in {2, len(whole.history) - 1}:
        saving = {"checkpoint": tmp_path / f"{when}.checkpoint", "checkpoint_every": 0, "resume": True}
        stop_at(when, MemoryError)
        with pytest.raises(MemoryError):
            dt.fit(dt.SI(RING), seen, method, **saving)
        resumed = dt.fit(dt.SI(RING), seen, method, **saving)
        assert any("resumed" in note for note in resumed.notes)
        assert torch.equal(resumed.alpha, whole.alpha)
        assert torch.equal(resumed.history, whole.history)


@pytest.mark.filterwarnings("ignore::dmptorch.FitWarning")
def test_a_checkpoint_holds_numpy_options_of_an_optimizer(seen, stop_at, tmp_path):
    method = dt.DMP(optimizer=lambda p: torch.optim.Adam(p, lr=np.float64(0.05)), max_iterations=4)
    saving = {"checkpoint": tmp_path / "c", "checkpoint_every": 0, "resume": True}
    stop_at(3, MemoryError)
    with pytest.raises(MemoryError):
        dt.fit(dt.SI(RING), seen, method, **saving)
    assert torch.equal(dt.fit(dt.SI(RING), seen, method, **saving).alpha, dt.fit(dt.SI(RING), seen, method).alpha)


def test_a_write_removes_the_drafts_of_killed_ones_and_no_other(tmp_path):
    left, other = tmp_path / ".e[1].csv.0123abcd.part", tmp_path / ".f.csv.0123abcd.part"
    left.write_text("half")
    other.write_text("half")
    with replacing(tmp_path / "e[1].csv") as slow:
        with replacing(tmp_path / "e[1].csv") as quick:
            quick.write(b"quick")
        slow.write(b"slow")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {other.name: "half", "e[1].csv": "slow"}


def test_a_checkpoint_is_not_overwritten_or_taken_for_another_fit(seen, tmp_path):
    saving = {"checkpoint": tmp_path / "c", "checkpoint_every": 0}
    dt.fit(dt.SI(RING), seen, "dmp-likelihood", **saving)
    with pytest.raises(dt.InputError, match="earlier fit's progress"):
        dt.fit(dt.SI(RING), seen, "dmp-likelihood", **saving)
    with pytest.raises(dt.InputError, match="other data"):
        dt.fit(dt.SI(RING), seen[1:], "dmp-likelihood", resume=True, **saving)


def test_a_full_disk_does_not_stop_the_fit(seen, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(dt.FitWarning, match="No space left"):
        assert dt.fit(dt.SI(RING), seen, "dmp-likelihood", checkpoint=tmp_path / "c", checkpoint_every=0).converged


def test_a_log_that_cannot_grow_does_not_stop_the_fit(seen, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("tensorboard.summary.writer.record_writer.RecordWriter.write", full)
    with pytest.warns(dt.FitWarning, match="without its log.*No space left") as caught:
        assert dt.fit(dt.SI(RING), seen, "dmp-likelihood", log_dir=tmp_path).converged
    assert len(caught) == 1


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_fit_that_cannot_be_written_is_kept_elsewhere(command, tmp_path, monkeypatch):
    Path("g.txt").write_text("a b\n")
    command("simulate --graph g.txt --out c.csv")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert "No space left" in command("fit c.csv --graph g.txt --save /dev/full --out e.csv", 1).err
    (spare,) = tmp_path.glob("dmptorch-*/full")
    np.testing.assert_allclose(dt.load(spare).alpha, pd.read_csv("e.csv")["alpha"])
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    assert command("fit c.csv --graph g.txt --out /dev/full", 1).out == Path("e.csv").read_text()


@pytest.mark.slow
def test_killing_the_command_at_random_moments_changes_nothing(command):
    Path("g.txt").write_text("a b\nb c\nc d\nd a\n")
    command("simulate --graph g.txt --out c.csv")
    line = "fit c.csv --graph g.txt --method dmp --solver online --tolerance 0 --max-iterations 150"
    command(f"{line} --out whole.csv")
    line, saved, rng = f"{line} --out e.csv --resume --checkpoint-every 0", Path("e.csv.checkpoint"), random.Random(0)
    for _ in range(2):
        before = saved.stat().st_mtime_ns if saved.exists() else 0
        child = subprocess.Popen([sys.executable, "-m", "dmptorch", *line.split()], stderr=subprocess.DEVNULL)
        while child.poll() is None and (not saved.exists() or saved.stat().st_mtime_ns == before):
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.05))
        child.send_signal(signal.SIGKILL)
        child.wait()
    assert "resumed after" in command(line).err
    assert Path("e.csv").read_text() == Path("whole.csv").read_text()
    assert not saved.exists()


def test_ctrl_c_keeps_the_best_so_far(seen, stop_at):
    with pytest.warns(dt.ConvergenceWarning):
        expected = dt.fit(dt.SI(RING), seen, dt.DMPLikelihood(max_iterations=3))
    stop_at(3, KeyboardInterrupt)
    with pytest.raises(dt.Interrupted) as caught:
        dt.fit(dt.SI(RING), seen, "dmp-likelihood")
    assert torch.equal(caught.value.result.alpha, expected.alpha)
    assert not caught.value.result.converged


def test_ctrl_c_before_the_first_step_writes_nothing(command, stop_at, tmp_path):
    Path("g.txt").write_text("a b\n")
    Path("c.csv").write_text("cascade,node,time\nx,a,0\nx,b,2\n")
    Path("e.csv").write_text("finished")
    stop_at(0, KeyboardInterrupt)
    assert "nothing was written" in command(f"fit c.csv --graph g.txt --method mle --out {tmp_path}/e.csv", 130).err
    assert (tmp_path / "e.csv").read_text() == "finished"


def test_redirected_output_on_windows(command, monkeypatch):
    Path("e.csv").write_text("source,target,alpha\nŁódź,b,0.5\n", encoding="utf-8")
    monkeypatch.setattr(os, "linesep", "\r\n")
    monkeypatch.setattr(sys, "stdout", stdout := io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\r\n"))
    assert main(["predict", "e.csv", "--sources", "Łódź", "--horizon", "2"]) == 0
    assert stdout.buffer.getvalue().decode().startswith("node,time,activates,active\r\nŁódź,0,1.0,1.0\r\nŁódź,1")


def test_too_many_cascades_are_refused_at_once(command, monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**22, "SC_PAGE_SIZE": 2**12}.get)
    Path("g.txt").write_text("a b\n")
    assert "GiB of memory, and there are 16" in command("simulate --graph g.txt --cascades 1000000000", 2).err
    with pytest.raises(dt.InputError, match="1,000,000,000 cascades would take over"):
        dt.simulate(dt.SI(RING), 10**9)


def test_dmp_refuses_cascades_in_which_no_node_was_seen(seen):
    with pytest.raises(dt.InputError, match="no node's state is known"):
        dt.fit(dt.SI(RING), seen[:20].hide(range(6), cascades=range(20)), "dmp")


@pytest.mark.parametrize(
    ("settings", "message"),
    [({}, "lacks RANK, MASTER_ADDR"), ({"RANK": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}, "RANK is 2")],
)
def test_a_world_size_without_torchrun(command, monkeypatch, settings, message):
    for name, value in ({"WORLD_SIZE": "2"} | settings).items():
        monkeypatch.setenv(name, value)
    assert message in command("fit c.csv --graph g.txt", 2).err


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_a_process_group_without_a_cpu_back_end(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.distributed.init_process_group("cuda:gloo", f"file://{tmp_path}/group", rank=0, world_size=1)
    try:
        assert (Ranks().sum(2.5), Ranks().gather("a"), Ranks().exchange(["b"])) == (2.5, ["a"], ["b"])
    finally:
        torch.distributed.destroy_process_group()


def test_ctrl_c_makes_the_command_write_what_it_has(command):
    Path("g.txt").write_text("a b\nb c\nc d\nd a\n")
    command("simulate --graph g.txt --out c.csv")
    line = "fit c.csv --graph g.txt --method dmp --solver online --tolerance 0 --out e.csv --checkpoint-every 0"
    child = subprocess.Popen(
        [sys.executable, "-m", "dmptorch", *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits "ignore"
    )
    while child.poll() is None and not Path("e.csv.checkpoint").exists():
        time.sleep(0.01)
    child.send_signal(signal.SIGINT)
    assert "it was interrupted" in child.communicate(timeout=100)[1]
    assert child.returncode == 130
    assert pd.read_csv("e.csv")["alpha"].between(0, 1).sum() == 8
    assert Path("e.csv.checkpoint").exists()


@pytest.mark.parametrize("times", [range(5), [0, 2, 4]])
def test_the_search_for_edges_survives_ctrl_c_and_resumes(times, monkeypatch, tmp_path):
    cascades = dt.simulate(dt.SI(RING, 0.4), 500, 5, sources="one").snapshots(times)
    whole, sweep, calls = dt.learn_edges(cascades, sweeps=30), Sampler.sweep, itertools.count()

    def stopping(self):
        if next(calls) == 17:
            raise KeyboardInterrupt
        return sweep(self)

    monkeypatch.setattr(Sampler, "sweep", stopping)
    options = {"sweeps": 30, "checkpoint": tmp_path / "c", "checkpoint_every": 0, "resume": True}
    with pytest.raises(dt.Interrupted) as caught:
        dt.learn_edges(cascades, **options)
    assert set(caught.value.result.graph.edges) >= set(RING.edges)
    assert not caught.value.result.converged
    resumed = dt.learn_edges(cascades, **options)
    assert "resumed the search" in resumed.notes[0]
    pd.testing.assert_frame_equal(resumed.to_frame(), whole.to_frame(), check_exact=True)


def test_new_cascades_do_not_slip_into_steps_of_another_length(command):
    Path("g.txt").write_text("a b\n")
    for name, later in {"old": "2024-01-31 06:00", "new": "2024-01-02 06:00"}.items():
        rows = [f"{k},a,2024-01-01 00:00\n{k},b,{later}" for k in range(5)]
        Path(f"{name}.csv").write_text("\n".join(["cascade,node,time", *rows]))
    command("fit old.csv --graph g.txt --save fit.pt")
    for line in ("fit new.csv --update fit.pt", "evaluate fit.pt new.csv", "reconstruct fit.pt new.csv --cascade 0"):
        assert "a step of 1d, but 1h was chosen" in command(line, 2).err
        command(f"{line} --step 24h")


def test_an_update_equals_fitting_everything_together(tmp_path):
    full = dt.simulate(dt.SI(RING, TRUTH, background=0.02), 6000, 6).hide([0])
    dt.fit(dt.SI(RING), full[:4000]).save(tmp_path / "fit.pt")
    together, updated = dt.fit(dt.SI(RING), full), dt.fit(dt.load(tmp_path / "fit.pt"), full[4000:])
    assert ((updated.alpha - together.alpha).abs() < together.stderr).all()
    changes = (updated.stderr / together.stderr - 1).abs()
    assert changes.median() < 0.02
    assert changes.max() < 0.25  # beside the hidden node, where an update forgets what was known of combinations
    torch.testing.assert_close(updated.model.background[1:], together.model.background[1:], rtol=0.1, atol=0)


@pytest.mark.slow
def test_parts_resume_too(seen, tmp_path):
    def parts(fail):
        yield from (seen[:700], seen[700:1400])
        if fail:
            raise MemoryError
        yield seen[1400:]

    saving = {"checkpoint": tmp_path / "c", "checkpoint_every": 0, "resume": True}
    with pytest.raises(MemoryError):
        dt.fit(dt.SI(RING), parts(True), **saving)
    assert torch.equal(dt.fit(dt.SI(RING), parts(False), **saving).alpha, dt.fit(dt.SI(RING), parts(False)).alpha)


def test_parts_with_other_recoveries_do_not_resume(tmp_path):
    def fit(recovered):
        table = pd.DataFrame({"cascade": 0, "node": [0, 1], "time": [0, 2], "recovery": [recovered, 5]})
        part = dt.Cascades.from_frame(table, horizon=8).align(RING)
        model = dt.SEIR(RING, latent=[1.0], infectious=[0.4, 0.3, 0.3])
        with warnings.catch_warnings(action="ignore"):
            return dt.fit(model, [part, part], checkpoint=tmp_path / "c", checkpoint_every=0, resume=True)

    fit(2)
    with pytest.raises(dt.InputError, match="other data"):
        fit(3)


def test_a_part_without_events_joins_its_neighbour():
    full = dt.simulate(dt.SI(RING, TRUTH), 600, 5, sources="one")
    quiet = dt.Cascades.from_times(np.full((3, 6), 5), 5).align(RING)
    result = dt.fit(dt.SI(RING), [quiet, full[:300], quiet, full[300:], quiet])
    assert "in 2 parts" in result.notes[-1]
    torch.testing.assert_close(result.alpha, dt.fit(dt.SI(RING), [full[:300], full[300:]]).alpha, rtol=0, atol=1e-3)


def test_chunks_and_updates_from_the_command_line(command):
    Path("g.txt").write_text("a b\nb c\n")
    command("simulate --graph g.txt --cascades 3000 --out c.csv")
    command("fit c.csv --graph g.txt --out whole.csv --save fit.pt")
    assert (
        "parts, each updating" in command("fit c.csv --graph g.txt --horizon 10 --chunk-rows 2000 --out parts.csv").err
    )
    command("fit c.csv --update fit.pt --save fit.pt --out twice.csv")
    whole, parts, twice = (pd.read_csv(f"{name}.csv") for name in ("whole", "parts", "twice"))
    np.testing.assert_allclose(parts["alpha"], whole["alpha"], atol=0.004)
    np.testing.assert_allclose(twice["stderr"], whole["stderr"] / 2**0.5, rtol=0.1)


@pytest.mark.parametrize("version", range(1, archive.FORMAT_VERSION + 1))
def test_a_file_of_each_format_version_opens_whole(version):
    stored = ROOT / "tests" / "stored" / f"result-v{version}"
    result = dt.load(stored.with_suffix(".pt"))
    pd.testing.assert_frame_equal(
        result.to_frame(), pd.read_csv(stored.with_suffix(".csv")), check_dtype=False, rtol=1e-4
    )
    assert (type(result.model), result.model.background.shape, result.method) == (dt.IC, (3,), "em")


@pytest.mark.parametrize("method", ["em", "dmp-likelihood"])
def test_a_checkpoint_of_the_first_release_resumes(method, tmp_path):
    graph = dt.Graph.from_networkx(nx.cycle_graph(4))
    times = [[0, 1, 2, 1], [0, 2, 4, 3], [3, 1, 0, 4], [4, 4, 0, 1], [0, 4, 3, 2]]
    seen = dt.Cascades.from_times(times * 20, 4).hide([1])
    shutil.copy(ROOT / "tests" / "stored" / f"{method}-v1.checkpoint", tmp_path / "c")
    resumed = dt.fit(dt.SI(graph), seen, method, checkpoint=tmp_path / "c", resume=True)
    assert "resumed after iteration 2" in resumed.notes
    unbroken = dt.fit(dt.SI(graph), seen, method)
    slack = 0.03 if unbroken.stderr is None else 0.4 * unbroken.stderr  # each fit's chains err by 0.07 of that
    assert ((resumed.alpha - unbroken.alpha).abs() <= slack).all()
