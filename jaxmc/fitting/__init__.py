"""Proposals fitted to a target."""
