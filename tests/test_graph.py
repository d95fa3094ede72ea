import networkx as nx
import numpy as np
import pytest
import torch

import dmptorch as dt


def test_edges_keep_the_callers_order():
    index = torch.tensor([[2, 0, 1], [0, 1, 0]])
    graph = dt.Graph(index, num_nodes=4)
    index[0, 0] = 3
    assert graph.edges == [(2, 0), (0, 1), (1, 0)]
    assert graph.edge_ids([(1, 0), (2, 0)]).tolist() == [2, 0]
    assert graph.num_nodes == 4


def test_networkx_labels_direction_and_isolated_nodes():
    shape = nx.Graph([("a", (1, 2)), ((1, 2), 7)])
    shape.add_node("alone")
    graph = dt.Graph.from_networkx(shape)
    assert list(graph.labels) == ["a", (1, 2), 7, "alone"]
    assert graph.edges == [("a", (1, 2)), ((1, 2), 7), ((1, 2), "a"), (7, (1, 2))]
    assert dt.Graph.from_networkx(nx.DiGraph([("x", "y")])).edges == [("x", "y")]


def test_integer_labels_keep_their_positions():
    assert dt.Graph.from_networkx(nx.DiGraph([(2, 0), (0, 1)])).edge_index.tolist() == [[2, 0], [0, 1]]


def test_from_pyg():
    from torch_geometric.data import Data

    graph = dt.Graph.from_pyg(Data(edge_index=torch.tensor([[1, 0], [0, 2]]), num_nodes=5))
    assert (graph.num_nodes, graph.edges) == (5, [(1, 0), (0, 2)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 1], [1, 1]],), "edge 1 is the self-loop 1 -> 1"),
        (([[0, 0], [1, 1]],), "edges 0 and 1 are both 0 -> 1"),
        (([[0, -1], [1, 0]],), r"edge_index\[0, 1\] is -1"),
        (([[0.5], [1]],), r"edge_index\[0, 0\] is 0.5"),
        (([[0], [3]], 2), "num_nodes is 2"),
        ((np.zeros((3, 2)),), r"shape \[3, 2\]"),
        (([[0], [10**12]],), "from_edges"),
    ],
)
def test_bad_graphs_are_refused(arguments, message):
    with pytest.raises(dt.InputError, match=message):
        dt.Graph(*arguments)
