"""Pictures of samplers and estimates. Each function draws on the axes given, or on a new figure.

They need matplotlib, which the `plot` extra installs, and concrete (not traced) results.
"""

from jaxmc.plot._filtered import filtered
from jaxmc.plot._pairs import pairs
from jaxmc.plot._scalar import draws, envelope, running_estimate, weights

__all__ = ["draws", "envelope", "filtered", "pairs", "running_estimate", "weights"]
