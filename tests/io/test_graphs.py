"""Graphs in lists of edges, and in other people's archives."""

import numpy as np
import pytest
import torch

import torchft as ft
from tests.io.test_shapes import loads

NODES = np.arange(12)
ENDS = np.stack([NODES, np.roll(NODES, 1)])


def is_the_ring(graph):
    """Told by its spectrum, since named nodes are sorted."""
    exact = 2 - 2 * np.cos(np.pi * NODES / 6)
    return isinstance(graph, ft.Graph) and np.allclose(ft.eigenpairs(graph, len(graph))[0], np.sort(exact), atol=1e-5)


@pytest.mark.parametrize("title", ["Ring", "My ring", "A ring, of twelve nodes", "A ring\nmade up", "a b"])
@pytest.mark.parametrize("separator", [" ", ",", "\t"])
@pytest.mark.parametrize("weight", [[], ["1.0"]])
def test_a_title_is_no_edge(tmp_path, title, separator, weight):
    def rows(name):
        return "".join(separator.join([name.format(a), name.format(b), *weight]) + "\n" for a, b in ENDS.T)

    assert is_the_ring(loads(tmp_path, "ring.edges", f"{title}\n{rows('{}')}")[0])
    assert is_the_ring(loads(tmp_path, "ring.edges", f"{title}\n\n{rows('n{}')}")[0])
    header = separator.join(["source", "target", *["weight"] * len(weight)])
    assert is_the_ring(loads(tmp_path, "ring.csv", f"{title}\n{header}\n{rows('n{}')}")[0])


def test_a_first_line_that_could_be_either_is_named(tmp_path):
    with pytest.warns(UserWarning, match="'Ring 2', is taken for a title"):
        assert is_the_ring(loads(tmp_path, "ring.edges", "Ring 2\n" + "".join(f"{a} {b}\n" for a, b in ENDS.T))[0])
    with pytest.warns(UserWarning, match="'My ring', is taken for an edge"):
        assert len(loads(tmp_path, "ring.edges", "My ring\n" + "".join(f"n{a} n{b}\n" for a, b in ENDS.T))[0]) == 14


@pytest.mark.filterwarnings("error")
def test_names_among_numbers_stay_nodes(tmp_path):
    assert len(loads(tmp_path, "tree.edges", "root 1\nroot 2\n1 3\n2 4\n")[0]) == 5
    with pytest.raises(ValueError, match="line 1: the weight 'x'"):
        loads(tmp_path, "tree.edges", "a b x\nb c 1\nc a 2\n")


@pytest.mark.parametrize(
    "links",
    [
        {"edges": ENDS.T},
        {"edge_index": np.c_[ENDS, ENDS[::-1]], "edge_attr": np.ones((24, 3))},
        {"edges": ENDS.T + 1, "weights": np.ones(12)},
        {"senders": ENDS[0], "receivers": ENDS[1]},
    ],
)
def test_an_archive_of_edges_is_a_graph(tmp_path, links):
    np.savez(tmp_path / "ring.npz", features=np.ones((12, 25)), **links)
    graph, fields = ft.load(tmp_path / "ring.npz")
    assert is_the_ring(graph) and list(fields) == ["features"]
    assert isinstance(ft.load(tmp_path / "ring.npz", axes=2)[0], ft.Grid)


def test_the_features_count_the_nodes_without_edges(tmp_path):
    np.savez(tmp_path / "ring.npz", x=np.ones(15), edges=ENDS.T, weight=np.full(12, 3.0))
    graph = ft.load(tmp_path / "ring.npz")[0]
    assert len(graph) == 15 and torch.equal(graph.listed_edges()[1], torch.full((12,), 3.0, dtype=torch.float64))


@pytest.mark.parametrize(
    "arrays",
    [
        {"pos": np.eye(12, 3), "edge_index": ENDS},
        {"labels": np.ones(120), "edges": np.tile(ENDS, 9).T},  # ten graphs, each numbered from 0
        {"features": np.ones((12, 25)), "adjacency": np.eye(12)},
    ],
)
def test_edges_that_are_not_used_are_named(tmp_path, arrays):
    np.savez(tmp_path / "other.npz", **arrays)
    with pytest.warns(UserWarning, match="are not used"):
        assert not isinstance(ft.load(tmp_path / "other.npz")[0], ft.Graph)


def test_the_columns_of_a_list_may_have_any_order(tmp_path):
    rows = "".join(f"1.0,n{b},n{a}\n  \n" for a, b in ENDS.T)
    assert is_the_ring(loads(tmp_path, "ring.csv", "weight,target,source\n" + rows)[0])
    assert isinstance(loads(tmp_path, "log.csv", "time,source,target\n0,1,2\n1,2,3\n")[0], ft.PointCloud)


@pytest.mark.parametrize("separator", [";", "\t", "|"])
def test_named_nodes_may_have_decimal_commas(tmp_path, separator):
    rows = [["source", "target", "weight"], *([f"n{a}", f"n{b}", "1,0"] for a, b in ENDS.T)]
    assert is_the_ring(loads(tmp_path, "ring.csv", "\n".join(map(separator.join, rows)))[0])


def test_a_name_in_a_table_of_edges_may_hold_another_separator(tmp_path):
    rows = "".join(f"n;{a},n;{b},1\n" for a, b in ENDS.T)
    assert is_the_ring(loads(tmp_path, "ring.csv", "source,target,weight\n" + rows)[0])
