"""Time one system's control step beside its baselines, and beside other libraries (its "peers").

Everything is called from Python on one core. The calls take turns, so that a busy spell of the
machine slows them all alike.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from runtime import Controller
from runtime.backends.native.lookahead import lookahead_settings
from runtime.backends.native.single_step import Native
from runtime.backends.recorded_vectors import load_vectors
from runtime.bundle import Bundle
from runtime.diagnostics import bench
from sim.command_line import print_progress
from train import checkpoint
from train.step import Step

from .baselines import peers
from .baselines.mppi import Mppi, Tuning
from .baselines.peers import Call

SECONDS_PER_CALL = 0.6  # Each call is repeated for this long, in s.
QUICK_SECONDS_PER_CALL = 0.15
SAMPLE_COUNTS = (64, 256, 1024, 4096, 16_384)  # at which the single step is also timed
# The lookahead is also timed with its samples, or its steps, multiplied by each of these.
LOOKAHEAD_MULTIPLES = (2, 5, 10)

PEER_LABELS = {
    "policy.onnx": "onnxruntime: policy.onnx alone",
    "layers": "onnxruntime: the network's layers alone",
    "step.onnx": "onnxruntime: step.onnx",
    "eager": "The step in eager torch",
    "torch.compile": "The step under torch.compile",
    "jax.jit": "The step under jax.jit",
    "pytorch-mppi": "pytorch-mppi, full horizon",
}
# These can take minutes to prepare. Each has the module that it needs.
SLOW_PEERS = {"torch.compile": "torch", "jax.jit": "jax", "pytorch-mppi": "pytorch_mppi"}
# These must give eager torch's control, which shows that they do the same work.
CHECKED_PEERS = ("torch.compile", "jax.jit")
CHECK_TOLERANCE = 1e-2  # relative and absolute
MAX_ERROR_LENGTH = 120  # characters of a failed peer's message that go in the report

Times = Mapping[str, Mapping[str, float]]  # by the call's name: "p50_us", "p99_us" and "max_us"


class LookaheadSize(NamedTuple):
    samples: int
    steps: int


@contextmanager
def _one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    torch.set_num_threads(1)
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _unavailable_peers(slow_peers: bool) -> dict[str, str]:
    """Return the peers that are not to be tried, each with the reason."""
    reasons = {}
    for name, module in SLOW_PEERS.items():
        if not slow_peers:
            reasons[name] = "not with --quick or --no-peers"
        elif not find_spec(module):
            reasons[name] = "not installed: pip install '.[peers]'"
    return reasons


def _peer_calls(
    bundle: Bundle, step: Step, tuning: Tuning, slow_peers: bool
) -> tuple[dict[str, Call], dict[str, str]]:
    """Return the peers' calls, and the reason for each peer that is left out."""
    inputs = load_vectors(bundle)["inputs"][:1]
    factories: dict[str, Callable[[], Call]] = {
        "policy.onnx": partial(peers.policy_alone, bundle, inputs),
        "layers": partial(peers.layers_alone, step),
        "step.onnx": lambda: bench.stepper(Controller.load(bundle.folder, "onnxruntime"), bundle),
        "eager": partial(peers.in_torch, step, inputs),
        "torch.compile": partial(peers.in_torch, step, inputs, compiled=True),
        "jax.jit": partial(peers.in_jax, bundle, step, inputs),
        "pytorch-mppi": partial(peers.pytorch_mppi, step, inputs, tuning),
    }
    left_out = _unavailable_peers(slow_peers)
    calls: dict[str, Call] = {}
    for name, factory in factories.items():
        if name in left_out:
            continue
        print_progress(f"Preparing {name}")
        try:
            call = factory()
            control = call()
            if name in CHECKED_PEERS:
                expected = calls["eager"]()[0]
                np.testing.assert_allclose(
                    np.ravel(control), expected, rtol=CHECK_TOLERANCE, atol=CHECK_TOLERANCE
                )
        except Exception as error:  # a peer that fails here is no reason to lose the report
            message = str(error).strip()[:MAX_ERROR_LENGTH]
            left_out[name] = f"failed: {type(error).__name__}: {message}"
        else:
            calls[name] = call
    return calls, left_out


def _native_call(folder: Path, samples: int | None = None, lookahead: int = 0) -> Call:
    controller = Controller.load(folder, "native", samples=samples, lookahead=lookahead)
    return bench.stepper(controller, Bundle(folder))


def _mppi_call(bundle: Bundle, source: Path, tuning: Tuning) -> Call:
    mppi = Mppi(bundle, source, tuning, seed=0, period=bundle.manifest["dt"])
    return bench.stepper(Controller(bundle, mppi, 0, tuning.samples), bundle)


def _overhead_call(bundle: Bundle) -> Call:
    """Return a step that costs only the call from Python: the C returns at once from a NaN."""
    # It is not watched, since the search for a refusal's cause is no part of a call.
    controller = Controller(bundle, Native(bundle, seed=0, samples=1), 0, 1)
    controller.model.inputs.parameters[0] = np.nan
    return bench.stepper(controller, bundle)


def _lookahead_sizes(bundle: Bundle) -> dict[str, LookaheadSize]:
    """Return the problem's own size, called "lookahead", and the larger ones that are timed."""
    own = lookahead_settings(bundle)
    sizes = {"lookahead": LookaheadSize(own.samples, own.steps)}
    for multiple in LOOKAHEAD_MULTIPLES:
        sizes[f"wider-{multiple}"] = LookaheadSize(multiple * own.samples, own.steps)
    for multiple in LOOKAHEAD_MULTIPLES:
        sizes[f"longer-{multiple}"] = LookaheadSize(own.samples, multiple * own.steps)
    return sizes


def lookahead_ratios(sizes: Mapping[str, LookaheadSize], times: Times) -> dict[str, Any]:
    """Compare lookahead's time with the other methods', and say how it grows with its size.

    In "scaling", each size has its "work" (samples times steps) and its time ("ratio") as multiples
    of those of the problem's own size. "off_line" is the largest relative distance of those times
    from a straight line that is fitted to them.
    """
    own_samples, own_steps = sizes["lookahead"]
    own_median = times["lookahead"]["p50_us"]
    scaling = [
        {
            "samples": samples,
            "steps": steps,
            "work": samples * steps // (own_samples * own_steps),
            "p50_us": times[name]["p50_us"],
            "ratio": times[name]["p50_us"] / own_median,
        }
        for name, (samples, steps) in sizes.items()
    ]
    work = np.array([point["work"] for point in scaling])
    ratios = np.array([point["ratio"] for point in scaling])
    line = np.polyfit(work, ratios, 1, w=1 / ratios)  # these weights fit the relative error
    fitted = np.polyval(line, work)
    return {
        "samples": own_samples,
        "steps": own_steps,
        "over_single_step": own_median / times["step-mppi"]["p50_us"],
        "mppi_over_lookahead": times["mppi"]["p50_us"] / own_median,
        "p99_over_median": times["lookahead"]["p99_us"] / own_median,
        "scaling": scaling,
        "off_line": float(np.abs(fitted / ratios - 1).max()),
    }


def measure(
    system: str,
    bundles: Mapping[str, Path],
    mppi_source: Path,
    tunings: Mapping[str, Tuning],
    quick: bool,
    slow_peers: bool,
) -> dict[str, Any]:
    """Time everything, and return the "latency" part of the system's results.

    Args:
        system: The name of a built-in problem.
        bundles: The bundle of "step-mppi", and that of "dpc".
        mppi_source: The generated C of the MPPI baselines.
        tunings: The settings of each method that is an MPPI baseline.
        quick: Whether to time each call more briefly.
        slow_peers: Whether to try SLOW_PEERS too.
    """
    bundle = Bundle(bundles["step-mppi"])
    sizes = _lookahead_sizes(bundle)
    with _one_core():
        step = checkpoint.load(f"pretrained:{system}")
        calls, left_out = _peer_calls(bundle, step, tunings["mppi"], slow_peers)
        for method, folder in bundles.items():
            calls[method] = _native_call(folder)
        calls["mean"] = _native_call(bundle.folder, samples=1)
        for method, tuning in tunings.items():
            calls[method] = _mppi_call(bundle, mppi_source, tuning)
        reported = [*calls, "lookahead"]  # the rest only feed the figures
        for count in SAMPLE_COUNTS:
            calls[f"samples-{count}"] = _native_call(bundle.folder, samples=count)
        for name, size in sizes.items():
            calls[name] = _native_call(bundle.folder, size.samples, lookahead=size.steps)
        calls["overhead"] = _overhead_call(bundle)
        seconds_per_call = QUICK_SECONDS_PER_CALL if quick else SECONDS_PER_CALL
        durations = bench.interleaved(calls, seconds_per_call * len(calls))

    times = {name: bench.summary(values) for name, values in durations.items()}
    medians = {name: summary["p50_us"] for name, summary in times.items()}
    return {
        "samples": bundle.manifest["samples"],
        "times": {
            name: {**times[name], "ratio": medians[name] / medians["step-mppi"]}
            for name in reported
        },
        "left_out": left_out,
        "split_us": {
            "Python call": medians["overhead"],
            "Network": medians["mean"] - medians["overhead"],
            "Samples": medians["step-mppi"] - medians["mean"],
        },
        "scaling_us": {str(count): medians[f"samples-{count}"] for count in SAMPLE_COUNTS},
        "lookahead": lookahead_ratios(sizes, times),
    }
