"""From a user's function to a jaxpr, and what can be read from one."""
