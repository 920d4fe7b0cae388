"""Roots, fixed points, linear systems, and problems in one unknown."""
