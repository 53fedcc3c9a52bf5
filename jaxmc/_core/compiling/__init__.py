"""From a function under `cached_jit` to compiled programs, whole or in stages."""
