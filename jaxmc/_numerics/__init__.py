"""Plain mathematics: special functions, roots, the optimiser, intervals and weights."""
