"""Closed-loop episodes of a trained policy, and the verdict on them."""
