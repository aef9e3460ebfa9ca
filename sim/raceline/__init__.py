"""Find the line that laps a map's circuit in the least time. docs/raceline.md is the manual."""
