"""The zeros that a Jacobian inherits from the identity matrix whose rows are its tangents.

They are symbolic, as JAX's own zero tangents are: a product with one is zero even if the other
factor is infinite. So only a matrix that `call.basis` has marked gives rise to them.
"""

from collections.abc import Iterable

import numpy as np

from jopt.native.graph import Node, Region
from jopt.native.uniformity import walk

# A loop over the tangents is written out if there are at most this many: each takes its own code.
_MOST_TANGENTS = 8
# Zeros are not followed through a larger array than this, which would slow the compilation.
_LARGEST = 2**16


def zero_rows(top: Region, bases: Iterable[Node]) -> dict[Node, list[bool]]:
    """For the arrays that have any, which indices of the first axis hold nothing but zeros."""
    zeros = {x: ~np.eye(x.shape[0], dtype=bool) for x in bases if x.shape[0] <= _MOST_TANGENTS}
    for node in walk(top) if zeros else ():
        if node.size <= _LARGEST and any(arg in zeros for arg in node.args):
            found = _inherited(node, [zeros.get(arg, np.False_) for arg in node.args])
            if found.any():
                zeros[node] = found
    rows = {x: np.asarray(z.reshape(len(z), -1).all(1)) for x, z in zeros.items() if x.shape}
    return {x: z.tolist() for x, z in rows.items() if z.any() and len(z) <= _MOST_TANGENTS}


def _inherited(node: Node, zeros: list[np.ndarray | np.bool]) -> np.ndarray:
    """Which entries of a node are zero, from the same for its arguments."""
    found: np.ndarray | np.bool = np.False_
    if node.op == "view" and len(node.args) == 1:
        at = np.indices(node.shape, sparse=True)
        index = (c.offset + (0 if c.axis is None else c.stride * at[c.axis]) for c in node.params)
        found = np.asarray(zeros[0])[tuple(index)]
    elif node.op in ("neg", "div"):
        found = zeros[0]
    elif node.op == "mul":
        found = zeros[0] | zeros[1]
    elif node.op in ("add", "sub"):
        found = zeros[0] & zeros[1]
    elif node.op in ("fma", "fms", "fnma"):
        found = (zeros[0] | zeros[1]) & zeros[2]
    return np.broadcast_to(found, node.shape)
