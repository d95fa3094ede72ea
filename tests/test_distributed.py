"""Two gloo ranks on loopback. Run as a script, this file is one of them."""

import os
import subprocess
import sys
import warnings

import networkx as nx
import torch
from oracles import couplings

import dmptorch as dt
from dmptorch.estimators.posing import pose

GRAPH = dt.Graph.from_networkx(nx.random_labeled_tree(20, seed=0))


def fits():
    full = dt.simulate(dt.SI(GRAPH, couplings(GRAPH)), 3000, 6)
    seen = full.hide([3])
    cases = {
        "dmp": (seen, dt.DMP(max_iterations=20)),
        "dmp-star-ml": (seen, dt.DMP(horizon=4, local_ml=True, correlations=True, max_iterations=10)),
        "dmp-likelihood": (seen, "dmp-likelihood"),
        "mle": (seen, "mle"),
        "em, complete": (full, "em"),
        "em": (seen, "auto"),
    }
    with warnings.catch_warnings(action="ignore", category=dt.FitWarning):
        return full, {name: dt.fit(dt.SI(GRAPH), *case).alpha for name, case in cases.items()}


def test_two_ranks_match_one_process_and_notice_a_death(tmp_path):
    _, expected = fits()
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    ranks = [
        subprocess.Popen(
            [sys.executable, __file__, str(rank), tmp_path], env=environment, stderr=subprocess.PIPE, text=True
        )
        for rank in range(2)
    ]
    try:
        errors = [rank.communicate(timeout=200)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert "rank 0 lost another rank" in errors[0], errors
    (found, held), (other, also_held) = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert held + also_held == 3000 > 1.5 * max(held, also_held)
    for name, alpha in expected.items():
        assert torch.equal(found[name], other[name])
        torch.testing.assert_close(found[name], alpha, rtol=0, atol=1e-3 if name == "em" else 1e-8, msg=name)
    torch.testing.assert_close(found["own files"], expected["dmp-likelihood"], rtol=0, atol=1e-8)


if __name__ == "__main__":
    from dmptorch.data.team import current_team

    rank, folder = int(sys.argv[1]), sys.argv[2]
    torch.distributed.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    full, found = fits()
    found["own files"] = dt.fit(dt.SI(GRAPH), full.hide([3])[rank::2], "dmp-likelihood").alpha
    torch.save((found, len(pose(dt.SI(GRAPH), full, None, None, 0, current_team()).cascades)), f"{folder}/{rank}.pt")
    if rank:
        os._exit(1)
    dt.fit(dt.SI(GRAPH), full)
