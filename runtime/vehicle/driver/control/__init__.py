"""Choose the control, and turn it into a command."""
