"""The generated C on small and 32-bit CPUs, under emulators, and in users' builds."""

import platform
import re
import subprocess
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from feedback_toys import Boat, sail, spoil_readings
from filelock import FileLock
from support import ROOT, Slider, need, run, shipped, untrained
from toys import Hills, toy

from export import footprint, target, writer
from runtime import Controller, FeedbackLoop
from runtime.backends.recorded_vectors import load_vectors
from runtime.bundle import Bundle
from runtime.diagnostics.parity import check_backend
from sim.benchmarks.feedback import command, episodes
from sim.benchmarks.feedback.cases import CASES
from train import checkpoint
from train.lowering.codegen.c_syntax import float_literal, initialiser
from train.problem_file import load_problem

BOARD = ROOT / "examples/cortex-m4"
HERE = ROOT / "tests/export"
STRICT = ["-std=c11", "-Wall", "-Wextra", "-Werror", "-Wdouble-promotion"]
# Each instruction takes 64 ns of the emulator's time, and SysTick counts at 25 MHz.
QEMU = "qemu-system-arm -M mps2-an386 -nographic -semihosting -icount shift=6 -kernel".split()
TICKS = 64 / 40  # SysTick has 24 bits, so a count wraps at 10.4 million instructions
ESTIMATE_TOLERANCE = 0.15  # of export's estimate of the instructions, as the manual states it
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


class EmulatedLoop(NamedTuple):
    statuses: np.ndarray
    controls: np.ndarray
    instructions: int  # of the longest step
    stack: int


def emulate_loop(bundle, readings, references, folder):
    inputs = np.hstack([readings, references])
    source = bundle.folder / "feedback.c"
    *numbers, stack = run_firmware(bundle, inputs, folder, "run_feedback_bare.c", source)
    rows = np.array(numbers, np.int32).reshape(len(inputs), -1)
    controls = rows[:, 2:].copy().view(np.float32)
    return EmulatedLoop(rows[:, 1], controls, round(rows[:, 0].max() / TICKS), stack)


def assert_estimated(bundle, part, counted):
    assert bundle.manifest["instructions"][part] == pytest.approx(counted, rel=ESTIMATE_TOLERANCE)


@pytest.mark.slow
def test_the_car_is_right_and_small_on_a_cortex_m4(small, tmp_path):
    bundle = small("vehicle")
    found = emulate(bundle, load_vectors(bundle)["inputs"], tmp_path)
    assert_right(bundle, found.controls, load_vectors(bundle)["controls"])
    assert_estimated(bundle, "step", found.instructions)
    assert bundle.manifest["instructions"]["loop"] is None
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
    assert_estimated(bundle, "step", found.instructions)


@pytest.mark.slow
def test_the_estimate_for_a_loop_with_many_states(small, tmp_path):
    bundle = small("quadrotor")
    rows = np.tile(load_vectors(bundle)["inputs"][0], (10, 1))
    states, references = (len(bundle.manifest[group]) for group in ("states", "references"))
    found = emulate_loop(bundle, rows[:, :states], rows[:, states:][:, :references], tmp_path)
    assert_estimated(bundle, "loop", found.instructions)


@pytest.mark.slow
def test_layers_that_fill_no_whole_block_or_panel(tmp_path):
    step = untrained(Slider(), hidden=(7, 83), samples=5)
    writer.export(step, target.load("cortex-m4"), tmp_path / "bundle")
    bundle = Bundle(tmp_path / "bundle")
    found = emulate(bundle, load_vectors(bundle)["inputs"], tmp_path)
    assert_right(bundle, found.controls, load_vectors(bundle)["controls"])
    assert_estimated(bundle, "step", found.instructions)


@pytest.mark.slow
def test_the_motors_whole_loop_fits_20_khz(common, tmp_path, caplog):
    runs = common / "feedback-floors"  # the policy that test_feedback_floors.py judges
    with FileLock(common / "feedback-floors-motor.lock"):
        if not (runs / "motor-0/bundle").exists():
            command.trained_bundle("motor", runs)
    step = checkpoint.load(runs / "motor-0", load_problem(f"{ROOT}/examples/motor.py"))
    writer.export(step, target.load("cortex-m4"), tmp_path / "bundle")
    assert "unlikely to fit" not in caplog.text

    # The episodes follow each other with no reset, so the loop also meets jumps of the readings.
    bundle = Bundle(tmp_path / "bundle")
    case = CASES["motor"]
    rig = episodes.connect(Controller.load(bundle.folder), case, with_loop=True)
    played = [episodes.run_episode(rig, case, np.random.default_rng(seed)) for seed in range(10)]
    readings = np.vstack([episode.readings for episode in played])
    references = np.repeat([episode.reference for episode in played], case.steps, axis=0)
    found = emulate_loop(bundle, readings, references, tmp_path)
    assert_right(bundle, found.controls[: case.steps], played[0].controls, 1e-3)
    assert found.instructions <= 6000
    assert_estimated(bundle, "loop", found.instructions)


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
    found = emulate_loop(bundle, trip.readings, trip.references, tmp_path)
    assert found.statuses.tolist() == trip.statuses.tolist()
    assert_right(bundle, found.controls, trip.controls, 1e-3)
    assert_estimated(bundle, "loop", found.instructions)

    needs = footprint.measure(bundle)
    alone = needs["the single step"]
    in_loop = needs["the single step in the feedback loop"]
    assert in_loop.flash > alone.flash and in_loop.ram > alone.ram
    assert in_loop.stack / 2 < found.stack <= in_loop.stack


@pytest.mark.slow
def test_the_bare_metal_example_as_the_manual_builds_it(tmp_path):
    need(footprint.COMPILER, QEMU[0], "cmake")
    said = run("-m", "export", "pretrained:vehicle", "--target", "cortex-m4", cwd=tmp_path).stdout
    assert re.search(r"single step needs [\d,]+ bytes of flash, [\d,]+ of RAM and [\d,]+ of", said)
    assert re.search(r"single step takes about [\d,]+ instructions\nAt 168 MHz", said)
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
