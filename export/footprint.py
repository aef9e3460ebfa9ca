"""The flash, RAM and stack that a bundle needs on a Cortex-M4F, as the cross-compiler builds it."""

import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from runtime.bundle import Bundle
from train.errors import TrainError

COMPILER = "arm-none-eabi-gcc"
SIZE = "arm-none-eabi-size"
FLAGS = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -O2".split()
LIBRARY_STACK = 32  # bytes for a function that has no figure: memcpy and its like


class Footprint(NamedTuple):
    """In bytes."""

    flash: int
    ram: int  # that the caller gives
    stack: int


def available() -> bool:
    return bool(shutil.which(COMPILER) and shutil.which(SIZE))


def _run(*words: object, folder: str) -> str:
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, cwd=folder)
    if done.returncode:
        raise TrainError(f"{words[0]} failed: {done.stderr.strip()[:600]}")
    return done.stdout


def _stack(graph: str, entry: str) -> int:
    """The deepest path through GCC's call graph, which has no recursion."""
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph))
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    @cache
    def depth(name: str) -> int:
        below = [depth(callee) for caller, callee in calls if caller == name]
        return int(frames.get(name, LIBRARY_STACK)) + max(below, default=0)

    return depth(entry)


def measure(bundle: Bundle) -> dict[str, Footprint]:
    """Of a program that uses the single step, and of one that uses lookahead."""
    prefix = bundle.manifest["prefix"]
    source = bundle.folder.resolve()
    found = {}
    upper = prefix.upper()
    uses = {
        "the single step": (f"{upper}_BYTES", ["init", "step"]),
        "lookahead": (
            f"{upper}_BYTES + {upper}_LOOKAHEAD_BYTES",
            ["init", "default_plan", "set_table", "lookahead_init", "lookahead_step"],
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        sections = "-ffunction-sections", "-fdata-sections", "-fcallgraph-info=su"
        _run(COMPILER, *FLAGS, *sections, "-c", source / "controller.c", folder=folder)
        graph = Path(folder, "controller.ci").read_text()
        for name, (size, functions) in uses.items():
            Path(folder, "memory.c").write_text(f'#include "controller.h"\nchar memory[{size}];\n')
            kept = [f"-Wl,-u,{prefix}_{one}" for one in functions]
            entry = f"{prefix}_{functions[-1]}"
            link = "-nostartfiles", "--specs=nano.specs", f"-Wl,--gc-sections,-u,memory,-e,{entry}"
            _run(
                COMPILER,
                *FLAGS,
                *link,
                *kept,
                "-I",
                source,
                "memory.c",
                "controller.o",
                folder=folder,
            )
            text, data, zeroed = map(int, _run(SIZE, "a.out", folder=folder).split()[6:9])
            found[name] = Footprint(text + data, data + zeroed, _stack(graph, entry))
    return found


def describe(bundle: Bundle) -> list[str]:
    cure = "sudo apt install gcc-arm-none-eabi libnewlib-arm-none-eabi"
    if not available():
        return [f"To see the flash, RAM and stack that it needs, export again after: {cure}"]
    try:
        found = measure(bundle)
    except TrainError as error:
        return [f"Its size was not measured, which needs GCC 10 and newlib ({cure}): {error}"]
    return [
        f"On a Cortex-M4F, {name} needs {one.flash:,} bytes of flash, {one.ram:,} of RAM and "
        f"{one.stack:,} of stack"
        for name, one in found.items()
    ]
