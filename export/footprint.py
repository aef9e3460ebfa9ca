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
    """Link a program that keeps only `functions` of the controller.o in `folder`, and measure it.

    `caller_bytes` is a C expression. The stack is that of the last of the functions.
    """
    symbols = [f"{bundle.manifest['prefix']}_{function}" for function in functions]
    entry = symbols[-1]
    options = [
        "-nostartfiles",
        "--specs=nano.specs",
        f"-Wl,--gc-sections,-u,memory,-e,{entry}",
        *(f"-Wl,-u,{symbol}" for symbol in symbols),
        f"-DBYTES={caller_bytes}",
        f"-I{bundle.folder.resolve()}",
    ]
    _run(COMPILER, *FLAGS, *options, CALLER_MEMORY_SOURCE, "controller.o", folder=folder)

    sizes = _run(SIZE_TOOL, "a.out", folder=folder).splitlines()[1]  # below a row of headings
    text, data, bss = map(int, sizes.split()[:3])
    call_graph = Path(folder, "controller.ci").read_text()
    return Footprint(flash=text + data, ram=data + bss, stack=_stack_bytes(call_graph, entry))


def measure(bundle: Bundle) -> dict[str, Footprint]:
    """The footprints of a program that uses the single step, and of one that uses lookahead."""
    macro_prefix = bundle.manifest["prefix"].upper()
    source = bundle.folder.resolve() / "controller.c"
    options = ["-ffunction-sections", "-fdata-sections", "-fcallgraph-info=su"]
    with tempfile.TemporaryDirectory() as folder:
        _run(COMPILER, *FLAGS, *options, "-c", source, folder=folder)
        single_step = _measure_program(bundle, folder, f"{macro_prefix}_BYTES", ["init", "step"])
        lookahead = _measure_program(
            bundle,
            folder,
            f"{macro_prefix}_BYTES + {macro_prefix}_LOOKAHEAD_BYTES",
            ["init", "default_plan", "set_table", "lookahead_init", "lookahead_step"],
        )
    return {"the single step": single_step, "lookahead": lookahead}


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
