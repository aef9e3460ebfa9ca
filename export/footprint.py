"""Measure the flash, RAM and stack that a bundle needs on a Cortex-M4F, by cross-compiling it."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from runtime.bundle import Bundle
from train.errors import TrainError

COMPILER = "arm-none-eabi-gcc"
SIZE_TOOL = "arm-none-eabi-size"
FLAGS = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
INSTALL_COMMAND = "sudo apt install gcc-arm-none-eabi libnewlib-arm-none-eabi"
CALLER_MEMORY_SOURCE = Path(__file__).with_name("templates") / "footprint.c"
LIBRARY_STACK = 32  # bytes assumed for a function that GCC gives no figure for, such as memcpy
MAX_ERROR_LENGTH = 600  # characters of a tool's error output that are shown
# What feedback.h's inline `feedback_init` and `feedback_step` need, beside the single step.
LOOP_FUNCTIONS = (
    "inputs",
    "tables",
    "default_feedback",
    "feedback_attach",
    "feedback_begin",
    "feedback_end",
)


class Footprint(NamedTuple):
    """The memory that a program needs, in bytes."""

    flash: int
    ram: int  # which the caller gives to the `init` functions
    stack: int


def available() -> bool:
    """Whether the cross-compiler is installed."""
    return bool(shutil.which(COMPILER) and shutil.which(SIZE_TOOL))


def _run(*command: object, folder: str) -> str:
    """Run a tool in `folder`, and return what it printed."""
    words = [str(word) for word in command]
    process = subprocess.run(words, capture_output=True, text=True, cwd=folder)
    if process.returncode:
        raise TrainError(f"{command[0]} failed: {process.stderr.strip()[:MAX_ERROR_LENGTH]}")
    return process.stdout


def _stack_bytes(call_graph: str, entry: str) -> int:
    """The stack of the deepest chain of calls from the function `entry`.

    `call_graph` is the text that GCC's -fcallgraph-info writes. The code has no recursion.
    """
    frame_bytes = dict(re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', call_graph))
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', call_graph)

    @cache
    def depth(function: str) -> int:
        callee_depths = [depth(callee) for caller, callee in calls if caller == function]
        return int(frame_bytes.get(function, LIBRARY_STACK)) + max(callee_depths, default=0)

    return depth(entry)


def _measure_program(
    bundle: Bundle, folder: str, caller_bytes: str, functions: Sequence[str]
) -> Footprint:
    """Link a program that keeps only `functions` of the objects in `folder`, and measure it.

    `caller_bytes` is a C expression. The stack is that of the deepest of the functions.
    """
    symbols = [f"{bundle.manifest['prefix']}_{function}" for function in functions]
    options = [
        "-nostartfiles",
        "--specs=nano.specs",
        f"-Wl,--gc-sections,-u,memory,-e,{symbols[-1]}",
        *(f"-Wl,-u,{symbol}" for symbol in symbols),
        f"-DBYTES={caller_bytes}",
        f"-DHEADER=<{bundle.manifest['prefix']}.h>",
        f"-I{bundle.folder.resolve()}",
    ]
    objects = sorted(Path(folder).glob("*.o"))
    _run(COMPILER, *FLAGS, *options, CALLER_MEMORY_SOURCE, *objects, folder=folder)

    sizes = _run(SIZE_TOOL, "a.out", folder=folder).splitlines()[1]  # below a row of headings
    text, data, bss = map(int, sizes.split()[:3])
    # GCC qualifies a static function's name with its file's, so the graphs can be joined.
    call_graph = "".join(path.with_suffix(".ci").read_text() for path in objects)
    stack = max(_stack_bytes(call_graph, symbol) for symbol in symbols)
    return Footprint(flash=text + data, ram=data + bss, stack=stack)


def measure(bundle: Bundle) -> dict[str, Footprint]:
    """The footprints of programs that use the single step, lookahead and any declared loop."""
    macro_prefix = bundle.manifest["prefix"].upper()
    has_loop = bundle.manifest["feedback"] and "feedback.c" in bundle.manifest["files"]
    names = ["controller.c", "feedback.c"] if has_loop else ["controller.c"]
    sources = [bundle.folder.resolve() / name for name in names]
    options = ["-ffunction-sections", "-fdata-sections", "-fcallgraph-info=su"]
    footprints = {}
    with tempfile.TemporaryDirectory() as folder:
        _run(COMPILER, *FLAGS, *options, "-c", *sources, folder=folder)
        footprints["the single step"] = _measure_program(
            bundle, folder, f"{macro_prefix}_BYTES", ["init", "step"]
        )
        footprints["lookahead"] = _measure_program(
            bundle,
            folder,
            f"{macro_prefix}_BYTES + {macro_prefix}_LOOKAHEAD_BYTES",
            ["init", "default_plan", "set_table", "lookahead_init", "lookahead_step"],
        )
        if has_loop:
            footprints["the single step in the feedback loop"] = _measure_program(
                bundle,
                folder,
                f"{macro_prefix}_BYTES + {macro_prefix}_FEEDBACK_BYTES",
                ["init", "step", *LOOP_FUNCTIONS],
            )
    return footprints


def describe(bundle: Bundle) -> list[str]:
    """Lines for the user: the footprints, or why they could not be measured."""
    if not available():
        return [
            f"To see the flash, RAM and stack that it needs, export again after: {INSTALL_COMMAND}"
        ]
    try:
        footprints = measure(bundle)
    except TrainError as error:
        return [
            f"Its size was not measured, which needs GCC 10 and newlib ({INSTALL_COMMAND}): {error}"
        ]
    return [
        f"On a Cortex-M4F, {use} needs {size.flash:,} bytes of flash, {size.ram:,} of RAM and "
        f"{size.stack:,} of stack"
        for use, size in footprints.items()
    ]
