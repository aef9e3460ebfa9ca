"""The backend that runs a bundle's generated C on the CPU."""
