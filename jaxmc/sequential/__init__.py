"""Resampling between steps: the particle filter and tempering."""
