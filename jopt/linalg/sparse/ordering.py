"""Fill-reducing orders of elimination."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu

# A node with more neighbours than this many times the root of their number is dense, as in AMD.
_DENSE = 10
# Eliminating a node joins all its neighbours. This many such links are listed in about a second.
_MOST_LINKS = 2e7
# Minimum degree orders any graph of this many nodes in seconds. A larger one is first probed, for
# this many rounds or until its degrees are this high.
_LARGE, _ROUNDS, _HIGH = 6000, 32, 100


def minimum_degree(graph: scipy.sparse.csr_array) -> np.ndarray:
    """The nodes of an undirected graph in the order of Liu's multiple minimum degree (1985).

    Dense nodes go last unexamined: they would end there anyway, after quadratic time.
    """
    dense = np.diff(graph.indptr) > _DENSE * graph.shape[0] ** 0.5
    kept = np.flatnonzero(~dense)
    if (rough := _without_separators(graph[kept][:, kept])) is not None:
        kept = kept[rough]
    elif kept.size:
        # SciPy gives the ordering only with a factorization. An incomplete one of a matrix that
        # is all but the identity drops every entry, and so takes no time.
        edges = scipy.sparse.tril(graph[kept][:, kept], -1)
        matrix = (1e-30 * edges + scipy.sparse.eye_array(kept.size)).tocsc()
        matrix.indices, matrix.indptr = (a.astype(np.intc) for a in (matrix.indices, matrix.indptr))
        options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
        factors = spilu(
            matrix, 0.5, 2, "basic", "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options=options
        )
        kept = kept[np.argsort(factors.perm_c)]
    return np.concatenate([kept, np.flatnonzero(dense)])


def _without_separators(graph: scipy.sparse.csr_array) -> np.ndarray | None:
    """A rough order for a large graph that any order would fill; `None` for any other graph.

    Minimum degree takes minutes on such a one. Here sets of independent nodes go in rounds, until
    all degrees are high. If much of the rest is then at one distance from a node, it is all dense.
    """
    nodes, done, draw = np.arange(graph.shape[0]), [], np.random.default_rng(0).random
    for _ in range(_ROUNDS):
        degrees = np.diff(graph.indptr)
        if nodes.size <= _LARGE or np.quantile(degrees, 0.1) > _HIGH or graph.nnz > _MOST_LINKS:
            break
        graph = (graph + scipy.sparse.eye_array(nodes.size, dtype=bool)).tocsr()
        keys = degrees + draw(nodes.size)
        least = np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1])
        chosen = (keys == least) & (degrees <= np.median(degrees))
        done.append(nodes[chosen])
        nodes, graph = nodes[~chosen], _eliminated(graph, chosen)
    degrees = np.diff(graph.indptr)
    if nodes.size <= _LARGE or np.median(degrees) < _HIGH / 4:
        return None
    reached = level = np.arange(nodes.size) == np.argmax(degrees)
    for _ in range(_ROUNDS // 4):
        level = (graph @ level) & ~reached
        reached = reached | level
        if level.sum() > nodes.size / 3:
            return np.concatenate([*done, nodes[np.argsort(degrees, kind="stable")]])
    return None


def _eliminated(graph: scipy.sparse.csr_array, gone: np.ndarray) -> scipy.sparse.csr_array:
    """The graph of the other nodes, once the marked ones, which are independent, have gone."""
    rest = graph[~gone]
    links = rest[:, gone]
    return (rest[:, ~gone] + links @ links.T).tocsr()


def after(graph: scipy.sparse.csr_array, first: np.ndarray) -> np.ndarray:
    """The marked nodes, no two of which are neighbours, and then the rest by minimum degree."""
    leading, rest = np.flatnonzero(first), np.flatnonzero(~first)
    return np.concatenate([leading, rest[minimum_degree(_eliminated(graph, first))]])


def degree_limits(degrees: np.ndarray, nodes: int) -> tuple[float, ...]:
    """Falling limits on the degree of a node that goes first: most, the ordinary ones, none."""
    if not degrees.size:
        return (-1,)
    links = np.cumsum(np.bincount(degrees) * np.arange(degrees.max() + 1.0) ** 2)
    affordable = np.sum(links <= _MOST_LINKS + 4 * _DENSE * degrees.sum()) - 1
    most = min(affordable, _DENSE * nodes**0.5)
    return most, min(most, _DENSE * np.median(degrees)), -1
