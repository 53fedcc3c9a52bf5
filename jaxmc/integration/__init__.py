"""Streaming estimators and variance reduction."""
