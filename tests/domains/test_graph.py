import copy
import pickle
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_array_equal

from jaxgmrf.domains.graph import Graph

# A 3-path, a 2-path and an island.
EDGES = [[0, 1], [1, 2], [3, 4]]
W = np.zeros((6, 6))
W[[0, 1, 1, 2, 3, 4], [1, 0, 2, 1, 4, 3]] = 1
ROWS, COLUMNS = W.nonzero()
NAMES = list("fedcba")


def with_entries(rows, columns, values):
    where = (np.r_[ROWS, rows], np.r_[COLUMNS, columns])
    return sp.coo_array((np.r_[np.ones(6), values], where), (6, 6))


def changed(value, mirrored=True):
    matrix = W.copy()
    matrix[1, 2], matrix[2, 1] = value, value if mirrored else 1
    return matrix


class Network:
    """The part of networkx's interface that is used."""

    adj = None

    def __init__(self, nodes, links, directed=False):
        self.nodes, self.is_directed = nodes, lambda: directed
        self.edges = lambda data, default: [(a, b, d.get(data, default)) for a, b, d in links]


def test_attributes():
    graph = Graph(W)
    assert (graph.size, graph.edges.tolist(), graph.ids.tolist()) == (6, EDGES, list(range(6)))
    assert graph.components.tolist() == [0, 0, 0, 1, 1, 2]
    assert isinstance(graph.adjacency, sp.csr_array) and graph.adjacency.has_canonical_format
    assert (graph.adjacency.dtype, graph.adjacency.nnz) == (np.float64, 6)
    assert_array_equal(graph.adjacency.toarray(), W)
    assert repr(graph) == "Graph(nodes=6, edges=3, components=3, islands=1, weighted=False)"


@pytest.mark.parametrize(
    "make",
    [
        *(
            lambda f=f: sp.coo_matrix(W).asformat(f)
            for f in ["csr", "csc", "lil", "dok", "dia", "bsr"]
        ),
        *(lambda t=t: W.astype(t) for t in (bool, np.uint8, np.float16, np.float32, object)),
        W.tolist,
        lambda: jnp.asarray(W),
        lambda: BCOO.fromdense(W, nse=9),
        lambda: BCOO.fromdense(W, n_batch=1),
        lambda: BCSR.fromdense(W, nse=9),
        lambda: with_entries([0, 1], [5, 2], [0, 0]),
        lambda: with_entries([0, 0, 4], [1, 1, 3], [1, 1, 1]),
        lambda: BCOO.from_scipy_sparse(with_entries([0], [1], [1])),
        lambda: sp.csr_array((np.ones(7), [1, 1, 2, 0, 1, 4, 3], [0, 2, 4, 5, 6, 7, 7]), (6, 6)),
        lambda: W + np.diag([1, 2, np.inf, 0, 0, 1]),
        lambda: Graph(W),
    ],
)
def test_every_form_of_matrix_gives_one_graph(make):
    graph = Graph(make())
    assert_array_equal(graph.adjacency.toarray(), W)
    assert graph == Graph(W) and hash(graph) == hash(Graph(W))


@pytest.mark.parametrize(
    "edges",
    [
        EDGES,
        np.c_[ROWS, COLUMNS],
        np.array(EDGES, float),
        np.array(EDGES, np.uint8),
        [(4, 3), (1, 0), (1, 2), (0, 1), (0, 1), (5, 5)],
        set(map(tuple, EDGES)),
    ],
)
def test_every_form_of_edge_list_gives_one_graph(edges):
    assert Graph.from_edges(edges, 6) == Graph(W)


def test_weights_are_kept_and_rounding_is_forgiven():
    graph = Graph.from_edges([*EDGES, [2, 1], [0, 5]], weights=[1, 2.5, 1, 2.5, 0])
    assert_array_equal(graph.adjacency.toarray(), changed(2.5))
    assert graph == Graph(changed(2.5)) != Graph(W)
    rounded = Graph(changed(1 + 1e-15, mirrored=False)).adjacency
    assert rounded[1, 2] == rounded[2, 1]


def test_ids_fix_the_order_of_nodes():
    labelled = [("f", "e"), ("d", "e"), ("c", "b")]
    assert Graph.from_edges(labelled, ids=NAMES) == Graph(W, ids=NAMES) != Graph(W)
    assert Graph.from_edges(labelled).ids.tolist() == list("bcdef")
    assert Graph.from_edges([("10", "9"), ("9", "011")]).ids.tolist() == ["9", "10", "011"]
    assert Graph.from_edges([(30, 10)], ids=[30, 20, 10]).edges.tolist() == [[0, 2]]
    assert Graph(W, ids=np.array(NAMES, "U9")) == Graph(W, ids=np.array(NAMES, object))
    assert Graph.from_edges([], 2).components.tolist() == [0, 1]


def test_edges_that_may_count_from_one_warn():
    with pytest.warns(UserWarning, match="edges - 1"):
        Graph.from_edges([(1, 2)])


def test_data_frames_are_aligned_by_label():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(W, NAMES, NAMES)
    for form in (frame, frame[sorted(NAMES)], frame.reset_index(drop=True)):
        assert Graph(form) == Graph(W, ids=NAMES)
    assert Graph(frame, ids=sorted(NAMES)).edges.tolist() == [[1, 2], [3, 4], [4, 5]]
    assert Graph(pd.DataFrame(W, range(1, 7), list("123456"))) == Graph(W, ids=range(1, 7))
    with pytest.raises(ValueError, match="column 'u' but no such row"):
        Graph(pd.DataFrame(W, NAMES, list("uvwxyz")))
    with pytest.raises(ValueError, match="missing value"):
        Graph.from_edges(pd.DataFrame({"a": ["x", "y"], "b": ["y", None]}))


def test_libpysal_weights_lose_their_row_standardisation():
    def standardised(matrix):
        return sp.csr_matrix(matrix / np.maximum(matrix.sum(1, keepdims=True), 1))

    old = SimpleNamespace(sparse=standardised(W), id_order=NAMES, transform="R")
    new = SimpleNamespace(sparse=standardised(W), unique_ids=NAMES, transformation="R")
    assert Graph(old) == Graph(new) == Graph(W, ids=NAMES)
    assert old.sparse[1, 0] == 0.5
    old.sparse = standardised(changed(3))
    with pytest.raises(ValueError, match="row-standardised"):
        Graph(old)


def test_networkx_graphs_keep_their_nodes_and_weights():
    nodes = [(1, 0), (0, 0), "x"]
    graph = Graph(Network(nodes, [((0, 0), (1, 0), {"weight": 2}), ("x", (0, 0), {})]))
    assert graph.ids.tolist() == nodes
    assert graph.adjacency.toarray().tolist() == [[0, 2, 0], [2, 0, 1], [0, 1, 0]]
    with pytest.raises(ValueError, match=r"\('a', 'b'\).*to_undirected"):
        Graph(Network("ab", [("a", "b", {})], directed=True))


def test_a_graph_is_immutable_and_shares_nothing():
    source, ids = sp.csr_array(W), np.arange(6)
    graph = Graph(source, ids=ids)
    source.data[:], ids[:] = 7, 7
    graph.adjacency.data = np.zeros(6)
    for twin in (graph, pickle.loads(pickle.dumps(graph)), copy.deepcopy(graph)):
        assert twin == Graph(W) and twin.ids[0] == 0
        assert_array_equal(twin.adjacency.toarray(), W)
        for array in (twin.ids, twin.edges, twin.components, twin.adjacency.data):
            assert not array.flags.writeable
    with pytest.raises(AttributeError, match="immutable"):
        graph.size = 3


def test_equal_graphs_share_compiled_code():
    traces = []
    count = jax.jit(lambda graph: traces.append(graph) or len(graph.edges))
    assert [count(Graph(m)) for m in (W, sp.coo_array(W), changed(0))] == [3, 3, 2]
    assert len(traces) == 2


@pytest.mark.parametrize(
    "action",
    [
        lambda x: Graph(x * W),
        lambda x: Graph([[0, x], [x, 0]]),
        lambda x: Graph(BCOO((x * jnp.ones(6), np.c_[ROWS, COLUMNS]), shape=(6, 6))),
        lambda x: Graph.from_edges([(0, x)]),
        lambda x: Graph.from_edges([(0, 1)], weights=[x]),
    ],
)
def test_traced_input_is_refused(action):
    with pytest.raises(TypeError, match="outside the model"):
        jax.jit(action)(1)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: Graph(np.triu(W)), r"\(0, 1\) is 1.*one triangle"),
        (lambda: Graph(changed(0, mirrored=False)), r"\(2, 1\) is 1 and its mirror image is 0"),
        (lambda: Graph(changed(0.5, mirrored=False)), r"\(1, 2\) is 0.5.*standardised"),
        (lambda: Graph(changed(-1), ids=NAMES), r"\('e', 'd'\) is -1"),
        (lambda: Graph(changed(np.nan)), r"\(1, 2\) is nan"),
        (lambda: Graph(changed(np.inf)), r"\(1, 2\) is inf"),
        (lambda: Graph(with_entries([0], [1], [2])), "sum_duplicates"),
        (lambda: Graph(W * 1j), "real numbers"),
        (lambda: Graph(EDGES), "from_edges"),
        (lambda: Graph([[1], [0, 2], [1]]), "unequal length"),
        (lambda: Graph("map.gal"), "read_graph"),
        (lambda: Graph(np.zeros((0, 0))), "at least one node"),
        (lambda: Graph(W, ids=["a", "b"]), "2 ids for 6 nodes"),
        (lambda: Graph(W, ids=list("abcdea")), "'a' is repeated"),
        (lambda: Graph(Graph(W, ids=NAMES), ids=list("uvwxyz")), "'f', which is not in ids"),
        (lambda: Graph.from_edges([(1, 2), (2, 3)], 3), "Edge 1 has node 3.*edges - 1"),
        (lambda: Graph.from_edges([(0, -1)]), "node -1"),
        (lambda: Graph.from_edges([(0, 1.5)]), "whole numbers"),
        (lambda: Graph.from_edges([(0, "a")]), "pass ids="),
        (lambda: Graph.from_edges([(0, 36005000100)]), "region codes"),
        (lambda: Graph.from_edges(np.transpose(EDGES)), r"needs \(m, 2\)"),
        (lambda: Graph.from_edges([(0, 1, 2.0)]), "weights="),
        (lambda: Graph.from_edges(EDGES, ids=NAMES), "not among the ids"),
        (lambda: Graph.from_edges(EDGES, weights=[1, 2]), r"needs \(3,\)"),
        (lambda: Graph.from_edges(EDGES, weights=[1, -2, 1]), r"Edge 1, \(1, 2\)"),
        (lambda: Graph.from_edges([(0, 1), (1, 0)], weights=[1, 2]), "edge 1 repeats"),
    ],
)
def test_bad_input_names_its_cause(action, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        action()
