"""The example systems, trained with default settings and tried on plants of their own."""
