"""Whether a traced function is smooth, only continuous, or may jump.

`operations` lists what is known, `graph` lays a jaxpr out as one graph, and `analysis` finds the
places in it where smoothness may fail. `continuity` then tries to clear each of those places,
by the bounds of `values` or by the comparison of both sides in `switches`.
"""
