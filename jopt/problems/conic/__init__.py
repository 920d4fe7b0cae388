"""Cone programs: data, measure, certificates, linear system and optimality equation."""
