import datetime
import os

import networkx as nx
import pytest
import torch

import dmptorch as dt

LABELS = ["a", 7, (1, "x"), datetime.date(2020, 1, 2)]


@pytest.fixture(scope="module")
def result():
    model = dt.SI(dt.Graph.from_networkx(nx.path_graph(LABELS)), tied=True, background=0.05)
    return dt.fit(model, dt.simulate(model, 300))


def test_round_trip(result, tmp_path):
    result.save(tmp_path / "fit.pt")
    loaded = dt.load(tmp_path / "fit.pt")
    assert loaded.to_frame().equals(result.to_frame())
    assert list(loaded.to_networkx()) == LABELS
    assert (loaded.notes, loaded.converged) == (result.notes, result.converged)
    assert torch.equal(loaded.model(torch.eye(4)), result.model(torch.eye(4)))
    assert torch.load(tmp_path / "fit.pt", weights_only=True)["version"] == 1


def test_damaged_foreign_and_newer_files_are_refused(result, tmp_path):
    path = tmp_path / "fit.pt"
    result.save(path)
    whole, content = path.read_bytes(), torch.load(path)
    for damaged in (b"", whole[: len(whole) // 2], whole[:200] + b"\xff" * 8 + whole[208:]):
        path.write_bytes(damaged)
        with pytest.raises(dt.InputError, match="not a whole dmptorch result"):
            dt.load(path)
    for other, message in (({"weights": torch.zeros(1)}, "another kind"), (content | {"version": 99}, "upgrade")):
        torch.save(other, path)
        with pytest.raises(dt.InputError, match=message):
            dt.load(path)


def test_a_full_disk_leaves_the_earlier_file(result, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.pt").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="earlier file is unchanged"):
        result.save(tmp_path / "fit.pt")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit.pt", "earlier")]
