"""Proved bounds on a traced function over a box: interval arithmetic and the mean-value form."""
