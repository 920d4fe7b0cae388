"""CVXPY problems: solved by jopt, or turned into JAX functions. It needs the extra `cvxpy`."""

import importlib.util

if importlib.util.find_spec("cvxpy") is None:
    raise ImportError(
        "jopt.cvxpy needs CVXPY. Install jopt with its extra, for instance pip install '.[cvxpy]'."
    )

from jopt.cvxpy.layer import Layer
from jopt.cvxpy.solver import Solver

__all__ = ["Layer", "Solver"]
