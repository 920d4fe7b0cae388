"""Minimization of a function: free, or with bounds, a set, a penalty or constraints."""
