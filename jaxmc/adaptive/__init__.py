"""Adaptive importance sampling: find a target's modes, learn a proposal, and draw from it."""
