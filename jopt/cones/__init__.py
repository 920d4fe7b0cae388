"""The cones of `jopt.coneprog`, in the conventions of CVXPY and Clarabel."""

from jopt.cones.exponential import Exponential
from jopt.cones.linear import NonNegative, Zero
from jopt.cones.power import Power
from jopt.cones.second_order import SecondOrder
from jopt.cones.semidefinite import PSD

__all__ = ["PSD", "Exponential", "NonNegative", "Power", "SecondOrder", "Zero"]
