"""From a kernel to compiled programs, whole or in stages."""
