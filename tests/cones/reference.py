"""The cones in plain NumPy, to check answers outside the solver; and the public problems' files."""

import numpy as np
import scipy.sparse as sparse

import jopt
from jopt import cones

KINDS = {
    "zero": lambda m: cones.Zero(int(m)),
    "nonneg": lambda m: cones.NonNegative(int(m)),
    "soc": lambda m: cones.SecondOrder(int(m)),
    "psd": lambda k: cones.PSD(int(k)),
    "exp": lambda _: cones.Exponential(),
    "pow": lambda alpha: cones.Power(float(alpha)),
}


def read_cone_program(path):
    """The program, and the constant of its objective."""
    with np.load(path) as file:
        c, b, entries = file["c"], file["b"], (file["data"], (file["row"], file["col"]))
        kinds = [KINDS[k](number) for k, number in zip(file["kinds"], file["numbers"], strict=True)]
        A = sparse.csc_matrix(entries, (b.size, c.size))
        return jopt.ConeProgram(c, A, b, kinds), float(file["offset"])


def distance(product, vector, dual=False):
    """A bound on how far an entry must move to bring the vector into the cones or their duals."""
    parts = np.split(np.asarray(vector, float), np.cumsum([cone.size for cone in product])[:-1])
    return max(_distance(cone, part, dual) for cone, part in zip(product, parts, strict=True))


def _distance(cone, v, dual):
    match cone:
        case cones.Zero():
            return 0.0 if dual else np.max(abs(v), initial=0)
        case cones.NonNegative():
            return np.max(-v, initial=0)
        case cones.SecondOrder():
            return max(np.linalg.norm(v[1:]) - v[0], 0) / 2**0.5
        case cones.PSD():
            lower = np.zeros((cone.k, cone.k))
            lower[np.tril_indices(cone.k)] = v
            return max(-np.linalg.eigvalsh(np.where(np.eye(cone.k), lower, lower / 2**0.5))[0], 0)
    # The least shift, to a tenth of a decade, along a direction within both the cone and its dual.
    shifts = np.append(0, np.logspace(-20, 20, 401))
    with np.errstate(all="ignore"):
        if isinstance(cone, cones.Power):
            a, (x, y) = cone.alpha, v[:2, None] + shifts
            x, y = (x / a, y / (1 - a)) if dual else (x, y)
            inside = (x >= 0) & (y >= 0) & (x**a * y ** (1 - a) >= abs(v[2]))
        else:
            x, y, z = v[:, None] + np.array([[-1], [0.5], [1]]) * shifts
            x, y = (x - y, -x) if dual else (x, y)
            inside = (y > 0) & (z > 0) & (x <= y * np.log(z / y))
    return shifts[inside][0] if inside.any() else np.inf
