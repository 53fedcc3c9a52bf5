"""From a model to checked draws and evidence, in one call."""
