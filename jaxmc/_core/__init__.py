"""Private primitives that every sampler is built on."""
