"""Measure the latency of `Controller.step` on this machine.

Each latency is measured in two modes. Calls that are made back to back show the best case. Paced
calls have a sleep between them, in which clocks drop and caches cool, as they do on a robot.
"""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..backends.recorded_vectors import load_vectors
from ..bundle import Bundle
from ..controller import Controller, Result
from ..errors import BackendError
from ..packed_inputs import PackedInputs
from ..status import Status

MIN_PACED_CALLS = 3  # however short the measurement is asked to be

# A `summary` for each of the two modes, "back_to_back" and "paced".
Latencies = dict[str, dict[str, float]]


def measure(
    bundle: Bundle, controllers: Sequence[Controller], rate: float, seconds: float
) -> dict[str, Latencies]:
    """Return each controller's latencies, by the name of its backend.

    Each mode of each controller is timed for about `seconds`. Paced calls come at `rate`, in Hz.
    """
    calls = {controller.backend: stepper(controller, bundle) for controller in controllers}
    back_to_back = interleaved(calls, seconds * len(calls))
    latencies = {}
    for name, call in calls.items():
        latencies[name] = {
            "back_to_back": summary(back_to_back[name]),
            "paced": summary(paced(call, 1 / rate, seconds)),
        }
        # A backend that has failed returns at once, and its times would look good.
        if call().status is Status.BACKEND_ERROR:
            raise BackendError(f"the {name} backend failed while it was timed", broken=True)
    return latencies


def stepper(controller: Controller, bundle: Bundle) -> Callable[[], Result]:
    """Return a function that steps the controller on the bundle's recorded states in turn."""
    recorded = PackedInputs(bundle.manifest, load_vectors(bundle)["inputs"].astype(np.float64))
    states_and_references = list(zip(recorded.state, recorded.reference, strict=True))
    arguments = itertools.cycle(states_and_references)
    return lambda: controller.step(*next(arguments))


def interleaved(
    calls: Mapping[str, Callable[[], object]], seconds: float, rounds: int = 10
) -> dict[str, np.ndarray]:
    """Time the functions back to back for `seconds` in all, and return each call's seconds.

    The functions take turns, with one burst of calls each per round, so that a busy spell on the
    machine slows them all alike.
    """
    durations: dict[str, list[float]] = {name: [] for name in calls}
    clock = time.perf_counter
    for _ in range(rounds):
        for name, call in calls.items():
            call()  # to warm the caches that the last burst cooled
            burst_end = clock() + seconds / rounds / len(calls)
            now = 0.0
            while now < burst_end:
                start = clock()
                call()
                now = clock()
                durations[name].append(now - start)
    return {name: np.array(values) for name, values in durations.items()}


def paced(call: Callable[[], object], period: float, seconds: float) -> list[float]:
    """Call the function after each sleep of `period`, and return each call's seconds."""
    durations = []
    for _ in range(max(MIN_PACED_CALLS, round(seconds / period))):
        time.sleep(period)
        start = time.perf_counter()
        call()
        durations.append(time.perf_counter() - start)
    return durations


def summary(seconds: Sequence[float] | np.ndarray) -> dict[str, float]:
    """Return the median, the 99th percentile and the maximum of the durations, in microseconds."""
    microseconds = np.percentile(seconds, [50, 99, 100]) * 1e6
    median, p99, maximum = microseconds.tolist()
    return {"p50_us": median, "p99_us": p99, "max_us": maximum}
