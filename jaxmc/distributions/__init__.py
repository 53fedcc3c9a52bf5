"""Built-in distributions, combinators, and the adapter for other libraries."""
