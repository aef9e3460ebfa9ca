"""Simulate a traffic network whose gates are set by a trained controller."""
