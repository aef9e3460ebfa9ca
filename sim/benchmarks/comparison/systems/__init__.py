"""The systems that are compared, and one closed-loop episode of each."""
