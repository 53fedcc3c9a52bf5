"""Numerical inversion of a one-dimensional log-density."""
