"""Speed comparisons, a module for each topic."""
