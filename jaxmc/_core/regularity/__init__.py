"""Whether a traced function is smooth, only continuous, or may jump.

`operations` lists what is known, `graph` lays a jaxpr out as one graph, and `analysis` finds the
places in it where smoothness may fail. `continuity` then tries to show that each of them is
harmless, by the bounds of `values` or by the comparison of both sides in `switches`.
"""
