"""Simulate a trained controller on the full model of the Aliengo quadruped, in MuJoCo."""
