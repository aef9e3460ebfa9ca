"""Time the step beside its baselines and peers: interleaved calls from Python, on one core."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch

from runtime import Controller
from runtime.backends.native.lookahead import plan_for
from runtime.backends.recorded_vectors import vectors
from runtime.bundle import Bundle
from runtime.diagnostics import bench
from sim.command_line import say
from train import checkpoint
from train.step import Step

from .baselines import peers
from .baselines.mppi import Mppi, Tuning

SAMPLE_COUNTS = (64, 256, 1024, 4096, 16_384)
MULTIPLES = (2, 5, 10)  # of lookahead's own samples, and of its own steps
PEERS = {
    "policy.onnx": "onnxruntime: policy.onnx alone",
    "layers": "onnxruntime: the network's layers alone",
    "step.onnx": "onnxruntime: step.onnx",
    "eager": "The step in eager torch",
    "torch.compile": "The step under torch.compile",
    "jax.jit": "The step under jax.jit",
    "pytorch-mppi": "pytorch-mppi, full horizon",
}


@contextmanager
def _one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    torch.set_num_threads(1)
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _peers(
    bundle: Bundle, step: Step, tuning: Tuning, slow: bool
) -> tuple[dict[str, peers.Call], dict[str, str]]:
    """The calls, and why any is left out. `slow` adds those that take minutes to compile."""
    inputs = vectors(bundle)["inputs"][:1]
    left_out = {}
    makers: dict[str, Callable[[], peers.Call]] = {
        "policy.onnx": partial(peers.policy_alone, bundle, inputs),
        "layers": partial(peers.layers_alone, step),
        "step.onnx": lambda: bench.stepper(Controller.load(bundle.folder, "onnxruntime"), bundle),
        "eager": partial(peers.in_torch, step, inputs),
        "torch.compile": partial(peers.in_torch, step, inputs, True),
        "jax.jit": partial(peers.in_jax, bundle, step, inputs),
        "pytorch-mppi": partial(peers.pytorch_mppi, step, inputs, tuning),
    }
    for name, module in (
        ("torch.compile", "torch"),
        ("jax.jit", "jax"),
        ("pytorch-mppi", "pytorch_mppi"),
    ):
        if not slow:
            left_out[name] = "not with --quick or --no-peers"
        elif not find_spec(module):
            left_out[name] = "not installed: pip install '.[peers]'"
    calls = {}
    for name in [name for name in makers if name not in left_out]:
        say(f"Preparing {name}")
        try:
            calls[name] = makers[name]()
            control = calls[name]()
            if name in ("torch.compile", "jax.jit"):  # a peer must do the same work
                np.testing.assert_allclose(
                    np.ravel(control), calls["eager"]()[0], rtol=1e-2, atol=1e-2
                )
        except Exception as error:  # a peer that fails here is no reason to lose the report
            calls.pop(name, None)
            left_out[name] = f"failed: {type(error).__name__}: {str(error).strip()[:120]}"
    return calls, left_out


def _sizes(bundle: Bundle) -> dict[str, tuple[int, int]]:
    """Lookahead's samples and steps, by the name under which they are timed."""
    own = plan_for(bundle)
    return {
        "lookahead": (own.samples, own.steps),
        **{f"wider-{times}": (times * own.samples, own.steps) for times in MULTIPLES},
        **{f"longer-{times}": (own.samples, times * own.steps) for times in MULTIPLES},
    }


def lookahead_ratios(
    sizes: Mapping[str, tuple[int, int]], times: Mapping[str, Mapping[str, float]]
) -> dict[str, Any]:
    (own_samples, own_steps) = sizes["lookahead"]
    median = times["lookahead"]["p50_us"]
    scaling = [
        {
            "samples": samples,
            "steps": steps,
            "work": samples * steps // (own_samples * own_steps),
            "p50_us": times[name]["p50_us"],
            "ratio": times[name]["p50_us"] / median,
        }
        for name, (samples, steps) in sizes.items()
    ]
    work, ratios = (np.array([point[key] for point in scaling]) for key in ("work", "ratio"))
    line = np.polyval(np.polyfit(work, ratios, 1, w=1 / ratios), work)
    return {
        "samples": own_samples,
        "steps": own_steps,
        "over_single_step": median / times["step-mppi"]["p50_us"],
        "mppi_over_lookahead": times["mppi"]["p50_us"] / median,
        "p99_over_median": times["lookahead"]["p99_us"] / median,
        "scaling": scaling,
        "off_line": float(np.abs(line / ratios - 1).max()),
    }


def measure(
    system: str,
    bundles: Mapping[str, Path],
    source: Path,
    tunings: Mapping[str, Tuning],
    quick: bool,
    slow_peers: bool,
) -> dict[str, Any]:
    bundle = Bundle(bundles["step-mppi"])
    seconds = 0.15 if quick else 0.6

    def stepper(folder: Path = bundle.folder, samples: int | None = None) -> peers.Call:
        return bench.stepper(Controller.load(folder, "native", samples=samples), Bundle(folder))

    with _one_core():
        step = checkpoint.load(f"pretrained:{system}")
        calls, left_out = _peers(bundle, step, tunings["mppi"], slow_peers)
        calls |= {method: stepper(folder) for method, folder in bundles.items()}
        calls["mean"] = stepper(samples=1)
        for method, tuning in tunings.items():
            baseline = Mppi(bundle, source, tuning, 0, bundle.manifest["dt"])
            calls[method] = bench.stepper(Controller(bundle, baseline, 0, tuning.samples), bundle)
        calls |= {f"samples-{count}": stepper(samples=count) for count in SAMPLE_COUNTS}
        for name, (samples, steps) in (sizes := _sizes(bundle)).items():
            ahead = Controller.load(bundle.folder, "native", samples=samples, lookahead=steps)
            calls[name] = bench.stepper(ahead, bundle)
        # C returns at once from a parameter that is NaN, which leaves the call's own time.
        refused = Controller.load(bundle.folder, "native")
        refused.model.inputs.parameters[0] = np.nan
        calls["call"] = bench.stepper(refused, bundle)
        found = bench.interleaved(calls, seconds * len(calls))

    times = {name: bench.summary(values) for name, values in found.items()}
    lookahead = lookahead_ratios(sizes, times)
    times = {name: one for name, one in times.items() if name == "lookahead" or name not in sizes}
    whole = times["step-mppi"]["p50_us"]
    call = times.pop("call")["p50_us"]
    mean = times["mean"]["p50_us"]
    scaling = {str(count): times.pop(f"samples-{count}")["p50_us"] for count in SAMPLE_COUNTS}
    return {
        "samples": bundle.manifest["samples"],
        "times": {name: {**one, "ratio": one["p50_us"] / whole} for name, one in times.items()},
        "left_out": left_out,
        "split_us": {"Python call": call, "Network": mean - call, "Samples": whole - mean},
        "scaling_us": scaling,
        "lookahead": lookahead,
    }
