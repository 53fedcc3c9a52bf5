"""The base of every sampler's result that holds draws."""

from jaxmc._core.doubt import HasDiagnostics
from jaxmc._core.types import PyTree
from jaxmc.importance._weighted import SampleMethods, data_of, weighted_from


class HasSamples(SampleMethods, HasDiagnostics):
    """A result with a `weighted` sample of its draws, and a `doubt` of its own."""

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        if "weighted" in state:  # In versions 1 and 2, the sample did not record its run's status.
            data = data_of(state["weighted"])._replace(run_status=state["status"])
            state["weighted"] = weighted_from(data)
        super().__setstate__(state)
