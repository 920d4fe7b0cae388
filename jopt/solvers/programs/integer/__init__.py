"""Methods for programs with integer variables."""

from jopt.solvers.programs.integer.branch_and_bound import BranchAndBound

__all__ = ["BranchAndBound"]
