"""Latency of `Controller.step` on this machine."""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..backends.recorded_vectors import vectors
from ..bundle import Bundle
from ..controller import Controller, Result
from ..errors import BackendError
from ..packed_inputs import Inputs
from ..status import Status


def summary(seconds: Sequence[float] | np.ndarray) -> dict[str, float]:
    p50, p99, most = (np.percentile(seconds, [50, 99, 100]) * 1e6).tolist()
    return {"p50_us": p50, "p99_us": p99, "max_us": most}


def interleaved(
    calls: Mapping[str, Callable[[], object]], seconds: float, rounds: int = 10
) -> dict[str, np.ndarray]:
    """Each call's times, in s. They take turns in bursts, so that a busy spell slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    clock = time.perf_counter
    for _ in range(rounds):
        for name, call in calls.items():
            call()  # to warm the caches that the last burst cooled
            end = clock() + seconds / rounds / len(calls)
            now = 0.0
            while now < end:
                start = clock()
                call()
                now = clock()
                times[name].append(now - start)
    return {name: np.array(values) for name, values in times.items()}


def paced(call: Callable[[], object], period: float, seconds: float) -> list[float]:
    """With sleeps between the calls, clocks drop and caches cool, as they do on a robot."""
    times = []
    for _ in range(max(3, round(seconds / period))):
        time.sleep(period)
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return times


def stepper(controller: Controller, bundle: Bundle) -> Callable[[], Result]:
    """A call that steps through the recorded states."""
    rows = Inputs(bundle.manifest, vectors(bundle)["inputs"].astype(np.float64))
    pairs = itertools.cycle(list(zip(rows.state, rows.reference, strict=True)))
    return lambda: controller.step(*next(pairs))


def measure(
    bundle: Bundle, controllers: Sequence[Controller], rate: float, seconds: float
) -> dict[str, dict[str, dict[str, float]]]:
    calls = {controller.backend: stepper(controller, bundle) for controller in controllers}
    together = interleaved(calls, seconds * len(calls))
    found = {}
    for name, call in calls.items():
        found[name] = {
            "back_to_back": summary(together[name]),
            "paced": summary(paced(call, 1 / rate, seconds)),
        }
        if call().status is Status.BACKEND_ERROR:
            raise BackendError(f"the {name} backend failed while it was timed", broken=True)
    return found
