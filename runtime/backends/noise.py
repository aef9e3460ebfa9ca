"""The samples' noise: a seeded table, read through a window that moves at each step.

A step then draws no random numbers, and every backend sees the same ones. The generated C fills
its table by the same formula.
"""

import numpy as np

WINDOWS = 2048
STRIDE = 1237  # odd, so that all the windows are visited
UNPAIRED = 4  # lookahead's first samples. Each pair after them shares its noise


def _mix(x: np.ndarray) -> np.ndarray:
    """MurmurHash3's finaliser."""
    x = (x ^ (x >> np.uint32(16))) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> np.uint32(13))) * np.uint32(0xC2B2AE35)
    return x ^ (x >> np.uint32(16))


def table(seed: int, samples: int, controls: int) -> np.ndarray:
    """(controls, length) standard normal numbers, by the Box-Muller transform."""
    keys = _mix(_mix(np.array([seed], np.uint32)) + np.arange(1, controls + 1, dtype=np.uint32))
    counters = _mix(np.arange(2 * (WINDOWS + samples // 2), dtype=np.uint32))
    uniform = ((_mix(counters + keys[:, None]) >> np.uint32(9)) + 0.5) / 2**23
    normal = np.sqrt(-2 * np.log(uniform[:, ::2])) * np.cos(2 * np.pi * uniform[:, 1::2])
    return normal.astype(np.float32)


def even(seed: int, call: int, samples: int, controls: int, goals: int) -> np.ndarray:
    """Lookahead's noise at a call, even on (-1, 1): a row for each sample, as the C draws it."""
    draws = controls + 1 + 2 * goals
    numbers = np.arange(samples, dtype=np.uint32)[:, None]
    columns = np.arange(draws, dtype=np.uint32)
    paired = (numbers >= UNPAIRED) & (columns <= controls)
    counters = np.where(paired, numbers & ~np.uint32(1), numbers) * np.uint32(draws) + columns
    key = _mix(_mix(np.array([seed], np.uint32)) + np.uint32(call))
    mixed = _mix(counters * np.uint32(0x9E3779B9) + key) >> np.uint32(9)
    return ((mixed + 0.5) / 2**22 - 1).astype(np.float32)


class Noise:
    """Each step's (samples, controls) noise: opposite pairs, and a zero if the count is odd."""

    def __init__(self, seed: int, samples: int, controls: int) -> None:
        self._table = np.ascontiguousarray(table(seed, samples, controls).T)
        self.values = np.zeros((samples, controls), np.float32)
        self.window = 0

    def draw(self) -> np.ndarray:
        """Overwrites and returns `values`."""
        pairs = len(self.values) // 2
        drawn = self._table[self.window : self.window + pairs]
        self.values[:pairs] = drawn
        np.negative(drawn, out=self.values[pairs : 2 * pairs])
        self.window = (self.window + STRIDE) % WINDOWS
        return self.values
