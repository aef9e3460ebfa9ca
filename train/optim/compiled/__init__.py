"""The training rollout and its gradient as generated C, network included, on all cores."""
