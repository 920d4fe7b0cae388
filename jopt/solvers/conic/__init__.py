"""Solvers for cone programs."""

from jopt.solvers.conic.interior_point import ConicInteriorPoint

__all__ = ["ConicInteriorPoint"]
