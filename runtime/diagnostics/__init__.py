"""The measurements behind `python -m runtime`: parity with torch, latency and versions.

The control loop uses none of them.
"""
