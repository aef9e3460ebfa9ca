"""Step-MPPI beside fair baselines: control quality, shifts of the world, and latency."""
