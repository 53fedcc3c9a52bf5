"""Functions that run on the host in NumPy, for `from_numpy`."""
