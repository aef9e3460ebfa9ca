"""The bundle's generated source files."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from runtime.backends import noise
from runtime.backends.tensor_rt import THREADS
from runtime.bundle import GROUPS, default_inputs
from train.lowering.c_source import VECTOR_HEADER, Function, fill, function, listing, literal

from .program import Program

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
    return "\n".join(lines)


def _network(program: Program) -> dict[str, object]:
    """The weights in the layout of network.h, and the calls that apply them."""
    numbers: list[float] = []
    calls, widest, source, target = [], len(program.features) + 1, "a", "b"
    for index, (weight, bias) in enumerate(program.layers):
        rows = np.vstack([bias, weight.T])
        rows = np.pad(rows, [(0, weight.shape[1] % 2), (0, -len(bias) % 16)])
        inputs, width = len(rows) - 1, rows.shape[1]
        calls.append(f"dense(weights + {len(numbers)}, {source}, {inputs}, {width}, {target});")
        if index + 1 < len(program.layers):
            calls.append(f"silu({target}, {width});")
        for first in range(0, width, PANEL):
            numbers += rows[:, first : first + PANEL].ravel().tolist()
        widest, source, target = max(widest, width), target, source
    return {
        "weights": listing(map(literal, numbers)),
        "layers": "\n    ".join(calls),
        "raw": source,
        "widest": widest + -widest % 16,
        "features": len(program.features),
    }


def _sampling_functions(program: Program, interleave: int = 1) -> list[Function]:
    """`prepare`, `score` and `constrain`."""
    sampled = {"prepared": False, "control": True}
    return [
        function("prepare", program.prepare, {"inputs": False, "proposal": False}, False),
        function("score", program.score, sampled, True, interleave, program.controls),
        function("constrain", program.constrain, {"inputs": False, "control": False}, False),
    ]


def _kernel(program: Program, values: Mapping[str, object]) -> str:
    functions = _sampling_functions(program)
    own = {
        "threads": THREADS,
        "functions": "\n".join(entry.source for entry in functions),
        "work": max(entry.work for entry in functions),
    }
    return fill(TEMPLATES / "kernel.cu", **{**values, **own})


def generate(program: Program, manifest: Mapping[str, Any]) -> dict[str, str]:
    """The text of each file, by its name."""
    prepare, score, constrain = _sampling_functions(program, TILE)
    functions = [
        function("features", program.features, {"inputs": False}, False),
        function("finish", program.finish, {"raw": False}, False),
        *(prepare, score, constrain),
        function("advance", program.advance, {"inputs": True, "control": True, "dt": True}),
    ]
    values = {
        **{group: len(manifest[group]) for group in GROUPS},
        **_network(program),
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
        "safe_control": listing(literal(entry["default"]) for entry in manifest["controls"]),
        "vector_header": VECTOR_HEADER.read_text(),
        "network_header": (TEMPLATES / "network.h").read_text(),
        "functions": "\n".join(entry.source for entry in functions),
        "work": max(entry.work for entry in functions),
    }
    files = {name: fill(TEMPLATES / name, **values) for name in ("controller.h", "controller.c")}
    return {**files, "kernel.cu": _kernel(program, values)}
