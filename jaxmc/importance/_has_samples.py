"""The base of every sampler's result that holds draws."""

from jaxmc._core.doubt import HasDiagnostics
from jaxmc.importance._weighted import SampleMethods


class HasSamples(SampleMethods, HasDiagnostics):
    """A result with a `weighted` sample of its draws, and a `doubt` of its own."""
