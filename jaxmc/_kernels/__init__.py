"""Array routines that are tuned for a backend, so that the layers above need not be."""
