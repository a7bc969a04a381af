"""Distributed arrays, interpolation, factorisations and multigrid."""
