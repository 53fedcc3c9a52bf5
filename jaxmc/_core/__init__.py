"""How a call works: types, records, statuses, checks, tracing, compiling and gradients."""
