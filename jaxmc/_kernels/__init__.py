"""Everything that is tuned for a backend, so that the layers above need not be."""
