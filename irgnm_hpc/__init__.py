"""Adaptive, regularised inversion of PDE coefficients."""
