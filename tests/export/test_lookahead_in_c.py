import platform
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, need
from toys import Hills, Swerver

from runtime.backends.recorded_vectors import load_vectors
from runtime.bundle import Bundle
from runtime.diagnostics import parity

CPUS = {  # a compiler and its flags, and what runs the result
    "sse2": (["gcc", "-march=x86-64", "-fsanitize=address,undefined"], []),
    "avx2": (["gcc", "-march=x86-64-v3"], []),
    "avx512f": (["gcc", "-march=x86-64-v4"], []),
    "neon": (["aarch64-linux-gnu-gcc", "-mcpu=cortex-a78ae", "-static"], ["qemu-aarch64"]),
}


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86-64 CPU")
@pytest.mark.parametrize("cpu", CPUS)
@pytest.mark.parametrize("kind", [Swerver, Hills])
def test_a_c_program_equals_torch_and_a_step_allocates_nothing(kind, cpu, toy_bundles, tmp_path):
    command, emulator = CPUS[cpu]
    need(command[0], *emulator)
    if not emulator and cpu not in Path("/proc/cpuinfo").read_text():
        pytest.skip(f"needs a CPU with {cpu}")
    bundle = Bundle(toy_bundles(kind))
    program = tmp_path / "run"
    prefix = bundle.manifest["prefix"]
    recorded = load_vectors(bundle)
    flags = ["-O2", "-fno-sanitize-recover=all", "-I", bundle.folder, "-o", program]
    flags += [f"-DNAME(x)={prefix}_##x", f"-DSIZE(x)={prefix.upper()}_##x"]
    flags += ["-Wl,--wrap=malloc,--wrap=calloc,--wrap=aligned_alloc"]
    sources = ROOT / "tests/export/run_lookahead.c", bundle.folder / "controller.c"
    subprocess.run([*command, *flags, *sources], check=True)
    written = subprocess.check_output(
        [*emulator, program, str(recorded["lookahead_steps"])],
        input=recorded["lookahead_inputs"].tobytes(),
    )
    costs = recorded["lookahead_costs"]
    controls = recorded["lookahead_controls"]
    found = np.frombuffer(written, np.float32).reshape(*costs.shape[:2], -1)
    np.testing.assert_allclose(found[..., :-2], costs, rtol=1e-3)
    np.testing.assert_allclose(found[..., -2:], controls, atol=1e-3)


@pytest.mark.parametrize("damaged", ["lookahead_costs", "lookahead_controls"])
def test_check_covers_lookahead_and_can_fail(damaged, toy_bundles, monkeypatch):
    bundle = Bundle(toy_bundles(Hills))
    found = parity.check_backend(bundle, "native")
    assert found.outcome == "passed" and "lookahead's costs within" in found.detail
    recorded = load_vectors(bundle)
    recorded[damaged] *= 1.01
    monkeypatch.setattr(parity, "load_vectors", lambda _: recorded)
    assert parity.check_backend(bundle, "native").outcome == "failed"
