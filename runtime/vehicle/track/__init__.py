"""From a team's files to a `Track`."""

from .track import Track

__all__ = ["Track"]
