"""A piecewise constant envelope whose bound is proved."""
