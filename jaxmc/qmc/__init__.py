"""Point sets in the unit cube. Each function returns an `(n, dim)` array."""

from jaxmc.qmc._grids import latin_hypercube, midpoint_grid
from jaxmc.qmc._halton import halton
from jaxmc.qmc._sobol import sobol

__all__ = ["halton", "latin_hypercube", "midpoint_grid", "sobol"]
