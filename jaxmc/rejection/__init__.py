"""Rejection sampling, the bound search and adaptive rejection."""
