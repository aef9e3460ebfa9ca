"""Estimate the car's state from its measurements, and predict it over the delay."""
