"""Generate the bundle's C, CUDA and CMake files, by filling in the files in `templates`.

A template's `@SOME_NAME@` is replaced by the value whose key is `some_name`. The problem's own
functions are written from its scalar expressions, and go in as `@FUNCTIONS@`.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from runtime.backends import noise
from runtime.backends.base import OUTSIDE_TRAINING_RANGE
from runtime.backends.gpu.tensor_rt import THREADS
from runtime.bundle import GROUPS, feature_limits, memory_names
from runtime.feedback.core.system import LONG_AGO
from train.lookahead import search
from train.lowering.codegen.c_source import (
    VECTOR_HEADER,
    GeneratedFunction,
    join_functions,
    write_function,
)
from train.lowering.codegen.c_syntax import fill_template, float_literal
from train.optim import penalties
from train.rate_limits import finite_max_rate
from train.step import Step
from train.table import Table, replaceable_tables

from . import input_limits, memory_sizes, network_layout
from .network_layout import MAX_LANES
from .program import LOOKAHEAD_ARRAYS, Program, lower, lower_lookahead
from .template_values import PER_SAMPLE, SHARED, TEMPLATES, float_list, numbered_lines, table_values

TILE = 4  # SIMD vectors of samples that are scored together

# Templates that are filled in and then pasted into controller.c, each at its own name.
CONTROLLER_PARTS = (
    "rate_limits",
    "input_checks",
    "single_step",
    "controller_api",
    "standstill",
    "lookahead",
    "lookahead_api",
)


class _SamplingFunctions(NamedTuple):
    """The generated functions that follow the network. The C and the CUDA both have them."""

    prepare: GeneratedFunction
    score: GeneratedFunction
    constrain: GeneratedFunction


def symbol_prefix(name: str) -> str:
    """The prefix of a bundle's C symbols, so that they clash with no other bundle's, nor libc's."""
    words = re.findall("[a-z0-9]+", name.lower())
    return "smp_" + ("_".join(words) or "system")


def _layout_comment(manifest: Mapping[str, Any]) -> str:
    """The part of controller.h's opening comment that numbers the variables, goals and tables."""
    lines = []
    for group in GROUPS:
        labels = []
        for variable in manifest[group]:
            unit = f" ({variable['unit']})" if variable["unit"] else ""
            labels.append(variable["name"] + unit)
        lines += numbered_lines(group, labels)
        if group == "states" and memory_names(manifest):
            lines += numbered_lines("memory, in the packed inputs only", memory_names(manifest))
    optional_groups = {"goals": manifest["lookahead"]["goals"], "tables": manifest["tables"]}
    for group, entries in optional_groups.items():
        if entries:
            lines += numbered_lines(group, [entry["name"] for entry in entries])
    return "\n".join(lines)


def _sampling_functions(
    program: Program, interleave: int = 1, live: bool = False
) -> _SamplingFunctions:
    """Write the functions that follow the network.

    `score` handles up to `interleave` vectors of samples in a call. With `live`, each function also
    takes the tables that can be replaced.
    """
    prepare_arrays = {"inputs": SHARED, "proposal": SHARED}
    score_arrays = {"prepared": SHARED, "control": PER_SAMPLE}
    constrain_arrays = {"inputs": SHARED, "control": SHARED}
    return _SamplingFunctions(
        write_function("prepare", program.prepare, prepare_arrays, SHARED, live=live),
        write_function(
            "score",
            program.score,
            score_arrays,
            PER_SAMPLE,
            interleave=interleave,
            stride=program.controls,
            live=live,
        ),
        write_function("constrain", program.constrain, constrain_arrays, SHARED, live=live),
    )


def _c_function_values(
    rollouts: search.LookaheadSearch, program: Program, tables: Sequence[Table], bare_metal: bool
) -> dict[str, object]:
    """All the generated functions of controller.c, and the sizes that follow from them."""
    # Interleaving keeps a wide core busy. On a small one it only fills the flash and the stack.
    interleave = 1 if bare_metal else TILE
    sampling = _sampling_functions(program, interleave, live=True)
    advance_arrays = {"inputs": PER_SAMPLE, "control": PER_SAMPLE, "dt": PER_SAMPLE}
    functions = [
        write_function("features", program.features, {"inputs": SHARED}, SHARED, live=True),
        write_function("finish", program.finish, {"raw": SHARED, "inputs": SHARED}, SHARED),
        *sampling,
        write_function("advance", program.advance, advance_arrays, PER_SAMPLE, live=True),
    ]
    for method, nodes in lower_lookahead(rollouts, tables).items():
        arrays = dict.fromkeys(LOOKAHEAD_ARRAYS[method], PER_SAMPLE)
        functions.append(
            write_function(f"lookahead_{method}", nodes, arrays, PER_SAMPLE, live=True)
        )
    return {
        "functions": join_functions(functions),
        "work": max(generated.work for generated in functions),
        "copies": sampling.score.copies,
    }


def _lookahead_values(
    rollouts: search.LookaheadSearch, manifest: Mapping[str, Any]
) -> dict[str, object]:
    """Lookahead's default plan, its sizes, and the constants that the C shares with torch."""
    lookahead = manifest["lookahead"]
    return {
        "steps": lookahead["steps"],
        "lookahead_samples": lookahead["samples"],
        "goal_samples": int(lookahead["samples"] * lookahead["goal_share"]),
        "decay": float_literal(lookahead["decay"]),
        "margin": float_literal(lookahead["margin"]),
        "dt": float_literal(manifest["dt"]),
        "goals": rollouts.goals,
        "candidate_size": rollouts.size,
        "paired": rollouts.paired,
        "draws": rollouts.draws,
        "patience": lookahead["patience"],
        "cost_scale": float_literal(penalties.cost_scale(rollouts.step)),
        "unpaired": search.UNPAIRED,
        "typical_gap_in_temperatures": float_literal(search.TYPICAL_GAP_IN_TEMPERATURES),
    }


def _feature_limit_values(manifest: Mapping[str, Any]) -> dict[str, object]:
    """The features' limits, padded to whole vectors with limits that nothing exceeds."""
    low, high = feature_limits(manifest).tolist()
    padding = MAX_LANES - len(low) % MAX_LANES
    return {
        "feature_low": float_list(low + [-np.inf] * padding),
        "feature_high": float_list(high + [np.inf] * padding),
        "outside": OUTSIDE_TRAINING_RANGE,
    }


def _rate_values(step: Step) -> dict[str, object]:
    """The sizes of a state with and without the memory of the last control, and the rate limits."""
    max_rates = [finite_max_rate(control) or np.inf for control in step.problem.controls]
    return {
        "states": step.num_states,
        "own_states": step.rates.own_states,
        "max_rates": float_list(max_rates),
        "long_ago": float_literal(LONG_AGO),
    }


def _kernel_source(program: Program, c_values: Mapping[str, object]) -> str:
    """The text of kernel.cu. It shares the C's sizes, but has generated functions of its own."""
    functions = _sampling_functions(program)
    values = {
        **c_values,
        "threads": THREADS,
        "functions": join_functions(functions),
        "prepared": len(program.prepare),
        "work": max(generated.work for generated in functions),
    }
    return fill_template(TEMPLATES / "kernel.cu", **values)


def generate(
    rollouts: search.LookaheadSearch,
    constant_program: Program,
    manifest: Mapping[str, Any],
    bare_metal: bool = False,
    has_feedback: bool = False,
) -> dict[str, str]:
    """The text of each source file, by the file's name.

    `constant_program` has every table as a constant, which is what the CUDA kernel needs. If the
    single step reads a table that can be replaced, the step is lowered again for the C.
    `has_feedback` says whether the bundle also gets feedback.c and feedback.h.
    """
    tables = list(replaceable_tables(rollouts.problem).values())
    step_reads_tables = any(table["in_step"] for table in manifest["tables"])
    program = lower(rollouts.step, tables) if step_reads_tables else constant_program
    prefix = manifest["prefix"]
    outermost_header = "feedback.h" if has_feedback else "controller.h"  # which it includes
    values = {
        "sources": "controller.c feedback.c" if has_feedback else "controller.c",
        **{group: len(manifest[group]) for group in GROUPS},
        **_c_function_values(rollouts, program, tables, bare_metal),
        **network_layout.template_values(program),
        **table_values(tables),
        **_lookahead_values(rollouts, manifest),
        **_feature_limit_values(manifest),
        **input_limits.template_values(rollouts.problem, manifest),
        **_rate_values(rollouts.step),
        "prefix": prefix,
        "upper": prefix.upper(),
        "hosted": int(not bare_metal),
        "layout": _layout_comment(manifest),
        "inputs": program.inputs,
        "samples": manifest["samples"],
        "proposal": len(program.finish),
        "prepared": len(program.prepare),
        "tile": TILE,
        "windows": noise.WINDOWS,
        "stride": noise.STRIDE,
        "safe_control": float_list(control["default"] for control in manifest["controls"]),
        "vector_header": VECTOR_HEADER.read_text(),
        "network_header": (TEMPLATES / "network.h").read_text(),
    }
    values.update(memory_sizes.controller_sizes(values))
    values.update(memory_sizes.lookahead_sizes(values))
    for part in CONTROLLER_PARTS:
        values[part] = fill_template(TEMPLATES / f"{part}.c", **values)
    return {
        "controller.h": fill_template(TEMPLATES / "controller.h", **values),
        "controller.c": fill_template(TEMPLATES / "controller.c", **values),
        "CMakeLists.txt": fill_template(TEMPLATES / "CMakeLists.txt", **values),
        f"{prefix}.h": fill_template(TEMPLATES / "named.h", header=outermost_header),
        "kernel.cu": _kernel_source(constant_program, values),
    }
