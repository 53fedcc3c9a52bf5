"""What XLA's GPU compiler makes of each sampler. Nothing here runs on a GPU."""
