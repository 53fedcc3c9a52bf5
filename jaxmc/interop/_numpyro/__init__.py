"""NumPyro models as targets. NumPyro itself is imported only when a model is given."""
