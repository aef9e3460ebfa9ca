"""Decide whether it is safe to drive."""
