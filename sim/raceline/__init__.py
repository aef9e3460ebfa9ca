"""From a map to the line that laps it soonest. docs/raceline.md is the manual."""
