"""An older file is brought up to date as it is read. `test_faults` and `test_storage` go on to use such files."""

import networkx as nx
import pytest
import torch
from conftest import ROOT

import dmptorch as dt
from dmptorch.fitting.result import pack_result, unpack_result
from dmptorch.io import archive

STORED = ROOT / "tests" / "stored"


def layout(result):
    """The keys of a packed result."""
    model = result["model"]
    parts = {name: set(part) for name, part in model["parts"].items()}
    return set(model), parts, set(result["uncertainty"])


def em_checkpoint(path, **options):
    graph = dt.Graph.from_networkx(nx.path_graph(3))
    seen = dt.Cascades.from_times([[0, 1, 2], [0, 2, 4], [3, 1, 0]] * 20, 4).hide([1])
    dt.fit(dt.SI(graph), seen, dt.EM(refine=False), checkpoint=path, checkpoint_every=0, **options)
    return torch.load(path)


@pytest.mark.parametrize("path", sorted(STORED.glob("re*-v*.pt")), ids=lambda path: path.stem)
def test_a_stored_result_is_read_with_every_key_that_is_written_now(path):
    assert layout(archive.read(path, "result")) == layout(pack_result(dt.load(path)))


@pytest.mark.parametrize("version", range(1, archive.FORMAT_VERSION + 1))
def test_the_result_inside_a_checkpoint_of_parts_is_migrated_too(version, tmp_path):
    path = STORED / f"result-v{version}.pt"
    content = {"format": "dmptorch checkpoint", "version": version, "parts": 1, "result": torch.load(path)}
    torch.save(content, tmp_path / "parts")
    result = unpack_result(archive.read(tmp_path / "parts", "checkpoint")["result"])
    assert result.to_frame().equals(dt.load(path).to_frame())


def test_the_first_checkpoint_of_em_is_read_with_the_keys_that_are_written_now(tmp_path):
    state = archive.read(STORED / "em-v1.checkpoint", "checkpoint")["state"]
    assert set(state) == set(em_checkpoint(tmp_path / "now")["state"])
    assert state["sources_are_given"]


@pytest.mark.parametrize("version", [2, 3])
def test_a_later_checkpoint_of_em_resumes_and_may_learn_its_sources(version, tmp_path):
    content = em_checkpoint(tmp_path / "held") | {"version": version}
    del content["state"]["sources_are_given"]
    content["state"]["learns_sources"] = True
    torch.save(content, tmp_path / "held")
    assert not archive.read(tmp_path / "held", "checkpoint")["state"]["sources_are_given"]
    assert em_checkpoint(tmp_path / "held", resume=True)["history"][-1] == pytest.approx(content["history"][-1])
