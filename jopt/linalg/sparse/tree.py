"""The elimination tree, and from it the size and the pattern of a factor.

Row `i` of `L` is the union of the paths in the tree from the entries of row `i` of the matrix up
to `i`. In a postorder each path can stop where it meets the next one, so they are disjoint. Davis,
Direct Methods for Sparse Linear Systems, chapter 4.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree


class Tree(NamedTuple):
    """An elimination tree, numbered in postorder.

    Attributes:
        order: The node of the graph that each number stands for.
        parent: Each node's parent; for a root, the number of nodes.
        first: Each node's subtree runs from this number to its own.
        counts: The entries of each column of `L` below the diagonal.
        paths: For each entry below the matrix's diagonal: its row, its column, and the ancestor
            of that column before which its path stops.
    """

    order: np.ndarray
    parent: np.ndarray
    first: np.ndarray
    counts: np.ndarray
    paths: tuple[np.ndarray, np.ndarray, np.ndarray]

    def depths(self, marked: np.ndarray) -> np.ndarray:
        """How many marked nodes lie on the way from each node to its root, both included."""
        opened = np.bincount(self.first[marked], minlength=marked.size)
        return np.cumsum(opened - marked) + marked

    def subtree_maxima(self, values: np.ndarray) -> np.ndarray:
        """The largest value in each node's subtree."""
        return _range_maxima(values, self.first, np.arange(values.size) + 1)

    def entries(self, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of `L` in the marked columns, which include their descendants."""
        rows, columns, stops = self.paths
        depths = self.depths(marked)
        left = depths[columns] - depths[stops]
        live = np.stack([rows, columns, left]).astype(np.int32)[:, left > 0]
        found, jump, stride = [live[:2]], np.append(self.parent, marked.size).astype(np.int32), 1
        # Each round doubles the part of every path that has been listed.
        while (live := live[:, live[2] > stride]).size:
            further = np.stack([live[0], jump[live[1]], live[2] - stride])
            found.append(further[:2])
            live, jump, stride = np.hstack([live, further]), jump[jump], 2 * stride
        rows, columns = np.hstack(found)
        return rows, columns


def elimination_tree(graph: scipy.sparse.csr_array, order: np.ndarray) -> Tree:
    """The tree of an order, in time that does not depend on the size of the factor."""
    n = order.size
    parent = _parents(_lower(graph, order))
    numbers, sizes = _postorder(parent)
    moved = np.argsort(numbers)
    order, parent = order[moved], np.append(numbers, n)[parent[moved]]
    first = np.arange(n) + 1 - sizes[moved]

    lower = _lower(graph, order)
    rows, columns = np.repeat(np.arange(n), np.diff(lower.indptr)), lower.indices
    following = np.where(rows == np.append(rows[1:], n), np.roll(columns, -1), rows)
    # In a postorder, the lowest common ancestor of a < b is the largest parent from a up to b.
    stops = _range_maxima(parent, columns, following)
    sums = np.append(0, np.cumsum(np.bincount(columns, None, n) - np.bincount(stops, None, n)))
    return Tree(order, parent, first, sums[1:] - sums[first], (rows, columns, stops))


def _lower(graph: scipy.sparse.csr_array, order: np.ndarray) -> scipy.sparse.csr_array:
    return scipy.sparse.tril(graph[order][:, order], -1, format="csr").sorted_indices()


def _parents(lower: scipy.sparse.csr_array) -> np.ndarray:
    """Liu's algorithm, on a spanning forest that joins the same nodes at the same rows."""
    n = lower.shape[0]
    weights = np.repeat(np.arange(n, dtype=float), np.diff(lower.indptr))
    indices = lower.indices.astype(np.int32), lower.indptr.astype(np.int32)
    forest = minimum_spanning_tree(scipy.sparse.csr_array((weights, *indices), (n, n))).tocoo()
    high, low = np.maximum(forest.row, forest.col), np.minimum(forest.row, forest.col)
    by_row = np.argsort(high, kind="stable")
    parent, ancestor = [n] * n, [n] * n
    for row, node in zip(high[by_row].tolist(), low[by_row].tolist(), strict=True):
        while (above := ancestor[node]) < row:
            ancestor[node], node = row, above
        parent[node] = ancestor[node] = row
    return np.array(parent, int)


def _postorder(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's number in a postorder that keeps siblings in order, and its subtree's size."""
    n, parents = parent.size, parent.tolist()
    sizes = [1] * (n + 1)
    for node, above in enumerate(parents):
        sizes[above] += sizes[node]
    numbers, free = [0] * n, [n - 1] * (n + 1)
    for node in reversed(range(n)):
        number = numbers[node] = free[parents[node]]
        free[parents[node]], free[node] = number - sizes[node], number - 1
    return np.array(numbers, int), np.array(sizes[:n], int)


def _range_maxima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The maximum of each `values[start:stop]`, from two windows whose length is a power of 2."""
    maxima, powers = np.zeros(starts.size, values.dtype), np.frexp(stops - starts)[1] - 1
    for power in range(powers.max(initial=-1) + 1):
        width, chosen = 2**power, np.flatnonzero(powers == power)
        maxima[chosen] = np.maximum(values[starts[chosen]], values[stops[chosen] - width])
        values = np.maximum(values[:-width], values[width:])
    return maxima
