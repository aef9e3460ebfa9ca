"""The pages and pictures that the simulators write."""
