"""Solvers for programs that treat bounds by projection, and keep sparse matrices sparse."""

from jopt.solvers.programs.first_order.box_qp import BoxQP
from jopt.solvers.programs.first_order.coordinate_descent import CoordinateDescent
from jopt.solvers.programs.first_order.pdhg import PDHG

__all__ = ["PDHG", "BoxQP", "CoordinateDescent"]
