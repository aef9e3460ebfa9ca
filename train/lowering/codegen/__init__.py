"""Write scalar expressions as C."""
