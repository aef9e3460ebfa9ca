"""What `python -m runtime` reports. The control loop uses none of it."""
