"""The feedback loop beside the bare controller, on plants that are not the model."""
