"""The bundle's generated source files."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from runtime.backends import noise
from runtime.backends.base import OUTSIDE
from runtime.backends.gpu.tensor_rt import THREADS
from runtime.bundle import GROUPS, default_inputs, feature_limits
from train.lookahead import search
from train.lowering.codegen.c_source import (
    VECTOR_HEADER,
    Function,
    array,
    fill,
    function,
    listing,
    literal,
    together,
)
from train.table import Table, changing

from . import memory
from .program import LOOKAHEAD_ARRAYS, Program, lower, lower_lookahead

TEMPLATES = Path(__file__).with_name("templates")
PANEL = 64  # as in network.h
TILE = 4  # vectors of samples that are scored together


def prefix(name: str) -> str:
    """Of the C symbols. Two systems can be linked into one program, and none clashes with libc."""
    return "smp_" + ("_".join(re.findall("[a-z0-9]+", name.lower())) or "system")


def _comment_text(text: str) -> str:
    """Nothing is left that could end a comment, join lines or form a trigraph."""
    return re.sub(r"[^\w .,^()+/-]", lambda match: f"<U+{ord(match[0]):04X}>", text)


def _layout(manifest: Mapping[str, Any]) -> str:
    lines = []
    for group in GROUPS:
        lines.append(f" * {group}:")
        for index, variable in enumerate(manifest[group]):
            unit = f" ({variable['unit']})" if variable["unit"] else ""
            lines.append(f" * {index:5}  {_comment_text(variable['name'] + unit)}")
    for group, entries in (
        ("goals", manifest["lookahead"]["goals"]),
        ("tables", manifest["tables"]),
    ):
        lines += [f" * {group}:"] * bool(entries)
        lines += [f" * {at:5}  {_comment_text(entry['name'])}" for at, entry in enumerate(entries)]
    return "\n".join(lines)


def _network(program: Program) -> dict[str, object]:
    """The weights in the layout of network.h, and the calls that apply them."""
    numbers: list[float] = []
    across: list[str] = []  # the same layers, with a sample in each lane
    calls = []
    widest = len(program.features) + 1
    source = "a"
    target = "b"
    for index, (weight, bias) in enumerate(program.layers):
        rows = np.vstack([bias, weight.T])
        rows = np.pad(rows, [(0, weight.shape[1] % 2), (0, -len(bias) % 16)])
        inputs = len(rows) - 1
        width = rows.shape[1]
        calls.append(f"dense(weights + {len(numbers)}, {source}, {inputs}, {width}, {target});")
        hidden = index + 1 < len(program.layers)
        if hidden:
            calls.append(f"silu({target}, {width});")
        sizes = f"{inputs}, {width}, {width if hidden else program.controls}, {int(hidden)}"
        across.append(f"dense_lanes(weights + {len(numbers)}, {source}, {sizes}, {target});")
        for first in range(0, width, PANEL):
            numbers += rows[:, first : first + PANEL].ravel().tolist()
        widest, source, target = max(widest, width), target, source
    return {
        "weights": listing(map(literal, numbers)),
        "layers": "\n    ".join(calls),
        "lane_layers": "\n    ".join(across),
        "raw": source,
        "widest": widest + -widest % 16,
        "features": len(program.features),
    }


def _sampling_functions(
    program: Program, interleave: int = 1, live: bool = False
) -> list[Function]:
    """`prepare`, `score` and `constrain`."""
    sampled = {"prepared": False, "control": True}
    write = partial(function, live=live)
    return [
        write("prepare", program.prepare, {"inputs": False, "proposal": False}, False),
        write("score", program.score, sampled, True, interleave, program.controls),
        write("constrain", program.constrain, {"inputs": False, "control": False}, False),
    ]


def _kernel(program: Program, values: Mapping[str, object]) -> str:
    functions = _sampling_functions(program)
    own = {
        "threads": THREADS,
        "functions": together(functions),
        "prepared": len(program.prepare),
        "work": max(entry.work for entry in functions),
    }
    return fill(TEMPLATES / "kernel.cu", **{**values, **own})


def _tables(tables: Sequence[Table]) -> dict[str, object]:
    """What the tables that can be replaced hold at first."""
    data = [array(f"first_cells_{at}", table.cells.tolist()) for at, table in enumerate(tables)]
    entries = [
        f"{{first_cells_{at}, {literal(len(table.cells) - 1)}, "
        f"{{{listing(map(literal, table.axes.flatten().tolist()))}}}}}"
        for at, table in enumerate(tables)
    ]
    return {
        "tables": len(tables),
        "table_cells": "".join(data),
        "first_tables": ",\n    ".join([*entries, "{0, 0.0f, {0.0f}}"]),
        "table_axes": listing([*(len(table.shape) for table in tables), 0]),
    }


def _lookahead(rollouts: search.Rollouts, manifest: Mapping[str, Any]) -> dict[str, object]:
    declared = manifest["lookahead"]
    return {
        "steps": declared["steps"],
        "lookahead_samples": declared["samples"],
        "goal_samples": int(declared["samples"] * declared["goal_share"]),
        "decay": literal(declared["decay"]),
        "margin": literal(declared["margin"]),
        "dt": literal(manifest["dt"]),
        "goals": rollouts.goals,
        "draws": rollouts.draws,
        "fixed": search.FIXED,
        "coldness": literal(search.COLDNESS),
    }


def _ranges(manifest: Mapping[str, Any]) -> dict[str, object]:
    """Padded to whole vectors with limits that nothing breaks."""
    low, high = feature_limits(manifest).tolist()
    padding = 16 - len(low) % 16
    return {
        "feature_low": listing(map(literal, low + [-np.inf] * padding)),
        "feature_high": listing(map(literal, high + [np.inf] * padding)),
        "outside": OUTSIDE,
    }


def generate(
    rollouts: search.Rollouts,
    fixed: Program,
    manifest: Mapping[str, Any],
    bare_metal: bool = False,
) -> dict[str, str]:
    """The text of each file, by its name. In `fixed`, no table can be replaced."""
    tables = list(changing(rollouts.problem).values())
    in_step = any(table["in_step"] for table in manifest["tables"])
    program = lower(rollouts.step, tables) if in_step else fixed
    write = partial(function, live=True)
    # Interleaving keeps a wide core busy. On a small one it only fills the flash and the stack.
    prepare, score, constrain = _sampling_functions(program, 1 if bare_metal else TILE, True)
    functions = [
        write("features", program.features, {"inputs": False}, False),
        function("finish", program.finish, {"raw": False}, False),
        *(prepare, score, constrain),
        write("advance", program.advance, {"inputs": True, "control": True, "dt": True}),
        *(
            write(f"lookahead_{name}", nodes, dict.fromkeys(LOOKAHEAD_ARRAYS[name], True))
            for name, nodes in lower_lookahead(rollouts, tables).items()
        ),
    ]
    values = {
        **{group: len(manifest[group]) for group in GROUPS},
        **_network(program),
        **_tables(tables),
        **_lookahead(rollouts, manifest),
        "prefix": manifest["prefix"],
        "upper": manifest["prefix"].upper(),
        "layout": _layout(manifest),
        "inputs": program.inputs,
        "samples": manifest["samples"],
        "proposal": len(program.finish),
        "prepared": len(program.prepare),
        "tile": TILE,
        "copies": score.copies,
        "windows": noise.WINDOWS,
        "stride": noise.STRIDE,
        "default_inputs": listing(map(literal, default_inputs(manifest))),
        **_ranges(manifest),
        "safe_control": listing(literal(entry["default"]) for entry in manifest["controls"]),
        "vector_header": VECTOR_HEADER.read_text(),
        "network_header": (TEMPLATES / "network.h").read_text(),
        "functions": together(functions),
        "work": max(entry.work for entry in functions),
    }
    values.update(memory.constants(values), hosted=int(not bare_metal))
    values["lookahead"] = fill(TEMPLATES / "lookahead.c", **values)
    names = "controller.h", "controller.c", "CMakeLists.txt"
    files = {name: fill(TEMPLATES / name, **values) for name in names}
    files[f"{manifest['prefix']}.h"] = fill(TEMPLATES / "named.h")
    return {**files, "kernel.cu": _kernel(fixed, values)}
