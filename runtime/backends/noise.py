"""The noise from which a step's samples are made. It is the same on every backend.

The single step draws no random numbers while it runs. It reads a window of a table of normal
numbers that is computed from the seed, and the window moves on at each step. Lookahead hashes the
seed and the number of the call instead. The generated C uses the same formulas as this module.
"""

import numpy as np

WINDOWS = 2048  # positions at which a window can start. The noise repeats after this many steps
STRIDE = 1237  # positions that the window moves per step. It is odd, so that all are visited
UNPAIRED_SAMPLES = 4  # lookahead's first samples. Each pair after them shares its control noise

# Only the top 23 bits of a hash are used, so that the uniform number is exact in float32.
_UNIFORM_BITS = 23
_GOLDEN_RATIO = np.uint32(0x9E3779B9)  # 2^32 / 1.618...: spreads consecutive counters apart


class Noise:
    """The standard normal noise of successive single steps.

    The samples come in antithetic pairs: the second half of the rows is minus the first half. If
    the number of samples is odd, the last row is zero.

    Attributes:
        values: (samples, controls): the noise that was drawn last.
        window: Where in the table the next draw starts.
    """

    def __init__(self, seed: int, samples: int, controls: int) -> None:
        self._table = np.ascontiguousarray(table(seed, samples, controls).T)
        self.values = np.zeros((samples, controls), np.float32)
        self.window = 0

    def draw(self) -> np.ndarray:
        """Overwrite `values` with the next step's noise, and return it."""
        pairs = len(self.values) // 2
        first_half = self._table[self.window : self.window + pairs]
        self.values[:pairs] = first_half
        np.negative(first_half, out=self.values[pairs : 2 * pairs])
        self.window = next_window(self.window)
        return self.values

    def reset(self) -> None:
        """Go back to the first step's noise."""
        self.window = 0


def next_window(window: int) -> int:
    """Return where the window starts one step later."""
    return (window + STRIDE) % WINDOWS


def table(seed: int, samples: int, controls: int) -> np.ndarray:
    """Return the single step's table of standard normal numbers, (controls, length) in float32.

    The length is `WINDOWS + samples // 2`, so that the last window fits. Each number comes from two
    uniform ones by the Box-Muller transform: z = sqrt(-2 ln u1) cos(2 pi u2).
    """
    length = WINDOWS + samples // 2
    control_numbers = np.arange(1, controls + 1, dtype=np.uint32)
    control_keys = _hash(_hash_seed(seed) + control_numbers)
    counters = _hash(np.arange(2 * length, dtype=np.uint32))
    uniform = _to_unit_interval(_hash(counters + control_keys[:, None]))
    radius = np.sqrt(-2 * np.log(uniform[:, ::2]))
    angle = 2 * np.pi * uniform[:, 1::2]
    return (radius * np.cos(angle)).astype(np.float32)


def lookahead_noise(seed: int, call: int, samples: int, paired: int, goals: int) -> np.ndarray:
    """Return lookahead's noise at its `call`-th step, uniform on (-1, 1), as the C draws it.

    The shape is (samples, paired + 1 + 2 * goals). The first `paired + 1` columns vary the
    control and the set-points, and the others the goals. After the first `UNPAIRED_SAMPLES`,
    samples 2k and 2k + 1 have the same numbers in those first columns.
    """
    num_columns = paired + 1 + 2 * goals
    rows = np.arange(samples, dtype=np.uint32)[:, None]
    columns = np.arange(num_columns, dtype=np.uint32)
    is_shared = (rows >= UNPAIRED_SAMPLES) & (columns <= paired)
    first_of_pair = rows & ~np.uint32(1)
    counters = np.where(is_shared, first_of_pair, rows) * np.uint32(num_columns) + columns
    call_key = _hash(_hash_seed(seed) + np.uint32(call))
    uniform = _to_unit_interval(_hash(counters * _GOLDEN_RATIO + call_key))
    return (2 * uniform - 1).astype(np.float32)


def _hash(x: np.ndarray) -> np.ndarray:
    """Scramble each uint32 with the finaliser of MurmurHash3."""
    x = (x ^ (x >> np.uint32(16))) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> np.uint32(13))) * np.uint32(0xC2B2AE35)
    return x ^ (x >> np.uint32(16))


def _hash_seed(seed: int) -> np.ndarray:
    return _hash(np.array([seed], np.uint32))


def _to_unit_interval(hashes: np.ndarray) -> np.ndarray:
    """Map uint32 hashes to uniform numbers that lie strictly between 0 and 1."""
    top_bits = hashes >> np.uint32(32 - _UNIFORM_BITS)
    return (top_bits + 0.5) / 2**_UNIFORM_BITS
