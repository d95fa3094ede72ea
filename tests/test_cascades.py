import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import dmptorch as dt
from dmptorch.data.cascades import dataset_of

T = 6
matrices = arrays(np.int64, st.tuples(st.integers(1, 8), st.just(4)), elements=st.integers(0, T))
looks = st.lists(st.integers(0, T - 1), min_size=1, unique=True).map(sorted)


def same(one, other):
    return all(np.array_equal(a, b) for a, b in zip(dataset_of(one).bounds(), dataset_of(other).bounds(), strict=True))


@given(matrices)
def test_times_round_trip(times):
    assert np.array_equal(dt.Cascades.from_times(times, T).to_times(), times)


@given(matrices, looks)
def test_frames_hold_intervals_ends_and_empty_cascades(times, at):
    for cascades in (full := dt.Cascades.from_times(times, T), full.snapshots(at).hide([1], cascades=[0])):
        assert same(dt.Cascades.from_frame(cascades.to_frame(), T, nodes=range(4)), cascades)


@given(matrices)
def test_hiding_forgets(times):
    other = times.copy()
    other[:, 2] = (other[:, 2] + 1) % (T + 1)
    one, two = (dt.Cascades.from_times(matrix, T).hide([2]) for matrix in (times, other))
    assert all(np.array_equal(a, b) for a, b in zip(dataset_of(one).events, dataset_of(two).events, strict=True))
    assert one.hidden == [2]
    assert (one.to_times()[:, 2] == -1).all()


@given(matrices, looks)
def test_snapshots_keep_exactly_who_was_active(times, at):
    first, last = dataset_of(dt.Cascades.from_times(times, T).snapshots(at)).bounds()
    edges = np.array([-1, *at, at[-1] + 1])
    gap = np.searchsorted(at, times)
    assert np.array_equal(first, edges[gap] + 1)
    assert np.array_equal(last, edges[gap + 1])


@given(matrices, matrices)
def test_statistics_are_frequencies_and_add(one, two):
    total = dt.Cascades.from_times(one, T).statistics() + dt.Cascades.from_times(two, T).statistics()
    expected = np.eye(T + 1)[np.vstack([one, two])].mean(axis=0)
    np.testing.assert_allclose(total.marginals, expected, atol=1e-12)
    np.testing.assert_allclose(total.initial, expected[:, 0], atol=1e-12)


def test_whether_hidden_nodes_are_sources():
    one_each = dt.Cascades.from_times([[0, 1, 2], [1, 0, 3]], 3).hide([2])
    varied = dt.Cascades.from_times([[0, 1, 2], [3, 3, 3]], 3).hide([2])
    assert one_each.statistics().initial[2] == 0
    assert one_each.statistics(hidden_sources=True).initial[2] == 0.5
    assert varied.statistics().initial[2] == 0.25
    assert varied.statistics(hidden_sources=0.1).initial[2] == 0.1


def test_align_matches_labels_not_positions():
    graph = dt.Graph.from_edges([("a", "b"), ("b", "c")])
    frame = pd.DataFrame({"cascade": ["x", "x"], "node": ["c", "b"], "time": [0, 2]})
    assert dt.Cascades.from_frame(frame, 4).hide(["a"]).align(graph).to_times().tolist() == [[-1, 2, 0]]
    with pytest.raises(dt.InputError, match="node 'z' in cascade 'x' is not in the graph"):
        dt.Cascades.from_frame(frame.replace("b", "z"), 4).align(graph)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dt.Cascades.from_times([[0, -1]], 3), r"times\[0, 1\] is -1"),
        (lambda: dt.Cascades.from_times([[0, 4]], 3), r"times\[0, 1\] is 4"),
        (lambda: dt.Cascades.from_times([[0, 1.5]], 3), "whole steps"),
        (lambda: dt.Cascades.from_times(torch.tensor([[0, torch.nan]]), 3), "is nan"),
        (lambda: dt.Cascades.from_times([[0, 1]], 10**9), "horizon is 1000000000"),
        (lambda: dt.Cascades.from_times([[0, 1]], 3).hide([5]), "unknown node 5"),
        (lambda: dt.Cascades.from_times([[0, 1]], 3).hide(torch.tensor([True, False])), "mask"),
        (lambda: dt.Cascades.from_times([[0, 1]], 3).snapshots([0, 3]), r"snapshots\[1\] is 3"),
    ],
)
def test_bad_cascades_are_refused(make, message):
    with pytest.raises(dt.InputError, match=message):
        make()
