"""The generated C on small and 32-bit CPUs, under emulators, and in users' builds."""

import platform
import re
import subprocess
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from feedback_toys import Boat, sail, spoil_readings
from support import ROOT, Slider, need, run, shipped, untrained
from toys import Hills, toy

from export import footprint, target, writer
from runtime import Controller, FeedbackLoop
from runtime.backends.recorded_vectors import load_vectors
from runtime.bundle import Bundle
from runtime.diagnostics.parity import check_backend
from train.lowering.codegen.c_syntax import float_literal, initialiser
from train.problem_file import load_problem

BOARD = ROOT / "examples/cortex-m4"
HERE = ROOT / "tests/export"
STRICT = ["-std=c11", "-Wall", "-Wextra", "-Werror", "-Wdouble-promotion"]
# Each instruction takes 64 ns of the emulator's time, and SysTick counts at 25 MHz.
QEMU = "qemu-system-arm -M mps2-an386 -nographic -semihosting -icount shift=6 -kernel".split()
TICKS = 64 / 40
MAKERS = {
    "vehicle": lambda: shipped("vehicle"),
    "quadrotor": lambda: untrained(load_problem(f"{ROOT}/examples/quadrotor.py")),
    "hills": lambda: toy(Hills),
    "boat": lambda: toy(Boat),
}


def call(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    @cache
    def get(name):
        folder = tmp_path_factory.mktemp(name) / "bundle"
        writer.export(MAKERS[name](), target.load("cortex-m4"), folder)
        return Bundle(folder)

    return get


def named(bundle):
    prefix = bundle.manifest["prefix"]
    return f"-DNAME(x)={prefix}_##x", f"-DSIZE(x)={prefix.upper()}_##x", "-I", bundle.folder


def assert_right(bundle, controls, wanted, tolerance=1e-4):
    ranges = [entry["high"] - entry["low"] for entry in bundle.manifest["controls"]]
    assert (np.abs(controls.reshape(wanted.shape) - wanted) / ranges).max() < tolerance


class Emulated(NamedTuple):
    controls: np.ndarray
    instructions: int  # of the longest step
    stack: int


def run_firmware(bundle, inputs, folder, main, *extra):
    """Build the program `main` with `inputs` as its table. Return the numbers that it prints."""
    need(footprint.COMPILER, QEMU[0])
    rows = ",".join(f"{{{initialiser(map(float_literal, row))}}}" for row in inputs.tolist())
    rows = rows.replace("SMP_NAN", '__builtin_nanf("")')
    table = f"static const float recorded[][{inputs.shape[1]}] = {{{rows}}};\n"
    (folder / "recorded.h").write_text(table)
    sources = HERE / main, BOARD / "board.c", bundle.folder / "controller.c"
    options = (
        *footprint.FLAGS,
        *STRICT,
        *named(bundle),
        *extra,
        "-I",
        BOARD,
        "-I",
        folder,
    )
    link = "-nostartfiles", "--specs=nano.specs", "-T", BOARD / "board.ld"
    call(footprint.COMPILER, *options, *link, *sources, "-o", folder / "firmware")
    # Nothing was dropped in the link, so the whole bundle has no heap and no doubles.
    symbols = call("arm-none-eabi-nm", folder / "firmware", text=True).stdout
    assert "_run" in symbols and not re.search("alloc|sbrk|__aeabi_(d|f2d)", symbols)
    done = call(*QEMU, folder / "firmware", text=True, stdin=subprocess.DEVNULL)
    return [int(word) for word in (done.stdout + done.stderr).split()]


def emulate(bundle, inputs, folder, steps=0):
    *numbers, loop, stack = run_firmware(bundle, inputs, folder, "run_bare.c", f"-DAHEAD={steps}")
    assert loop / TICKS == pytest.approx(2000, abs=20)
    rows = np.array(numbers, np.int32).reshape(len(inputs), -1)
    return Emulated(rows[:, 1:].copy().view(np.float32), round(rows[:, 0].max() / TICKS), stack)


@pytest.mark.slow
def test_the_car_is_right_and_small_on_a_cortex_m4(small, tmp_path):
    bundle = small("vehicle")
    found = emulate(bundle, load_vectors(bundle)["inputs"], tmp_path)
    assert_right(bundle, found.controls, load_vectors(bundle)["controls"])
    needs = footprint.measure(bundle)["the single step"]
    assert needs.flash < 96_000 and needs.ram + needs.stack < 8000
    assert needs.stack / 2 < found.stack <= needs.stack


@pytest.mark.slow
def test_the_quadrotors_step_takes_few_instructions(small, tmp_path):
    bundle = small("quadrotor")
    found = emulate(bundle, load_vectors(bundle)["inputs"], tmp_path)
    assert_right(bundle, found.controls, load_vectors(bundle)["controls"])
    # 500 Hz at 168 MHz allows 80,000. This leaves room for another compiler, and for no more.
    assert bundle.manifest["samples"] == 16 and found.instructions < 40_000


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vehicle", "hills"])
def test_lookahead_and_tables_on_a_cortex_m4(name, small, tmp_path):
    bundle = small(name)
    recorded = load_vectors(bundle)
    found = emulate(
        bundle, recorded["lookahead_inputs"], tmp_path, int(recorded["lookahead_steps"])
    )
    assert_right(bundle, found.controls, recorded["lookahead_controls"][:, 0], 1e-3)


@pytest.mark.slow
def test_the_feedback_loop_on_a_cortex_m4(small, tmp_path):
    bundle = small("boat")
    trip = sail(FeedbackLoop(Controller.load(bundle.folder)), 110, spoil=spoil_readings)
    inputs = np.hstack([trip.readings, trip.references])
    source = bundle.folder / "feedback.c"
    *numbers, stack = run_firmware(bundle, inputs, tmp_path, "run_feedback_bare.c", source)
    rows = np.array(numbers, np.int32).reshape(len(inputs), -1)
    assert rows[:, 0].tolist() == trip.statuses.tolist()
    assert_right(bundle, rows[:, 1:].copy().view(np.float32), trip.controls, 1e-3)

    needs = footprint.measure(bundle)
    alone = needs["the single step"]
    in_loop = needs["the single step in the feedback loop"]
    assert in_loop.flash > alone.flash and in_loop.ram > alone.ram
    assert in_loop.stack / 2 < stack <= in_loop.stack


@pytest.mark.slow
def test_the_bare_metal_example_as_the_manual_builds_it(tmp_path):
    need(footprint.COMPILER, QEMU[0], "cmake")
    said = run("-m", "export", "pretrained:vehicle", "--target", "cortex-m4", cwd=tmp_path).stdout
    assert re.search(r"single step needs [\d,]+ bytes of flash, [\d,]+ of RAM and [\d,]+ of", said)
    options = "--toolchain", BOARD / "toolchain.cmake", "-DBUNDLE=bundles/vehicle-cortex-m4"
    call("cmake", "-S", BOARD, "-B", "build", *options, cwd=tmp_path)
    call("cmake", "--build", tmp_path / "build")
    done = call(*QEMU, tmp_path / "build/firmware", text=True, stdin=subprocess.DEVNULL)
    errors = list(map(int, (done.stdout + done.stderr).split()))
    assert errors[0] == 300 and abs(errors[-1]) < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "compiler", ["arm-linux-gnueabihf-gcc", "clang --target=arm-linux-gnueabihf"]
)
def test_32_bit_arm_linux(compiler, car_bundle, tmp_path):
    need(compiler.split()[0], "arm-linux-gnueabihf-gcc", "qemu-arm")
    bundle = Bundle(car_bundle)
    sources = (HERE / "run_vectors.c", car_bundle / "controller.c")
    call(
        *compiler.split(),
        "-O2",
        "-static",
        *STRICT,
        *named(bundle),
        *sources,
        "-o",
        tmp_path / "run",
    )
    done = call("qemu-arm", tmp_path / "run", input=load_vectors(bundle)["inputs"].tobytes())
    assert_right(bundle, np.frombuffer(done.stdout, np.float32), load_vectors(bundle)["controls"])


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["-DSMP_ONE_LANE", "-DSMP_ONE_LANE -mfpmath=387"])
def test_the_native_backend_with_one_lane(flags, small, monkeypatch):
    if "387" in flags and platform.machine() != "x86_64":
        pytest.skip("needs an x86 CPU")
    bundle = small("hills")
    monkeypatch.setenv("STEP_MPPI_CFLAGS", flags)
    assert check_backend(bundle, "native").outcome == "passed"


@pytest.mark.slow
def test_two_bundles_link_into_one_cpp_program_by_cmake(tmp_path):
    need("cmake", "g++")
    for name, hidden in (("one", [8]), ("two", [4, 4])):
        writer.export(untrained(Slider(), hidden=hidden), target.load("cpu"), tmp_path / name, name)
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(node C CXX)\n"
        "add_compile_options(-Wall -Wextra -Werror -ffast-math)\n"
        "add_subdirectory(one)\nadd_subdirectory(two)\n"
        f"add_executable(node {HERE / 'two_bundles.cpp'})\n"
        "target_link_libraries(node PRIVATE smp_one smp_two)\n"
    )
    call("cmake", "-S", tmp_path, "-B", tmp_path / "build")
    call("cmake", "--build", tmp_path / "build")
    created, given, other = map(float, call(tmp_path / "build/node", text=True).stdout.split())
    assert created == given != other
