"""Write scalar expressions as one function that needs no header, and compiles as C and as CUDA.

The function computes with the type `smp_real`. In C that is a SIMD vector with one sample in each
lane (see vector.h), and in CUDA it is one float. No name that a user chose reaches this code.
"""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..graph import Node, required_nodes, without_surrogates
from .c_syntax import fill_fragment, float_array
from .function_body import BodyWriter, LoopWriter, UnrolledWriter

# The most operations to write as one statement each. Past this, compilers take long and the code
# outgrows the cache, so the function is written as loops.
MAX_UNROLLED = 2500
VECTOR_HEADER = Path(__file__).with_name("vector.h")


@dataclass(frozen=True)
class GeneratedFunction:
    """A generated C function, and what its caller must know about it."""

    source: str
    work: int  # entries that its `work` argument needs
    copies: int  # vectors of samples that one call computes
    tables: Mapping[str, np.ndarray]  # the constant tables that it reads, by their names in C


def operation_count(outputs: Sequence[Node]) -> int:
    """Return the number of operations that it takes to compute `outputs`."""
    return sum(1 for node in required_nodes(outputs) if node.args)


def write_function(
    name: str,
    outputs: Sequence[Node],
    arrays: Mapping[str, bool],
    per_sample: bool = True,
    interleave: int = 1,
    stride: int = 0,
    live: bool = False,
) -> GeneratedFunction:
    """Write `void name(arrays..., out, work)`, which stores `outputs` in the array `out`.

    Args:
        name: The function's name in C.
        outputs: The expressions to compute.
        arrays: The input arrays, in the order of the parameters. Each maps to True if it has a
            value per sample (`smp_real`), and to False if it has one for all samples (`float`).
        per_sample: The same for `out`.
        interleave: The most vectors of samples to compute in one call. A small function is one
            long chain of dependent operations, along which the CPU idles, and independent chains
            side by side keep it busy. The number is halved until the code is small enough, and
            the result has what remains.
        stride: In a per-sample input array, the entries from one of those vectors to the next.
        live: Whether to add a last parameter, `tables`, for the tables that the robot can replace.
    """
    outputs = without_surrogates(outputs)
    operations = operation_count(outputs)
    copies = interleave
    while copies > 1 and copies * operations > MAX_UNROLLED:
        copies //= 2

    writer: BodyWriter
    if operations <= MAX_UNROLLED:
        writer = UnrolledWriter(arrays, per_sample, copies, stride)
    else:
        writer = LoopWriter(name, arrays, per_sample)
    statements = writer.statements(outputs)

    pointee_types = _pointer_parameters(arrays, per_sample, live)
    declarations = [f"{c_type} *{parameter}" for parameter, c_type in pointee_types.items()]
    void_casts = " ".join(f"(void){parameter};" for parameter in pointee_types)
    source = fill_fragment(
        "traced_function.c",
        data=writer.data_definitions(),
        name=name,
        parameters=", ".join(declarations),
        body=textwrap.indent("\n".join([void_casts, *statements]), "    "),
    )
    return GeneratedFunction(source, writer.work_size(), copies, writer.lookup_tables)


def join_functions(functions: Sequence[GeneratedFunction]) -> str:
    """Return the source of all the functions, after one copy of each table that they read."""
    tables: dict[str, np.ndarray] = {}
    for generated in functions:
        tables.update(generated.tables)
    definitions = [float_array(name, values.tolist()) for name, values in tables.items()]
    sources = [generated.source for generated in functions]
    return "\n".join(definitions + sources)


def _pointer_parameters(
    arrays: Mapping[str, bool], out_per_sample: bool, live: bool
) -> dict[str, str]:
    """Return the function's parameters in order, each with the C type that it points to."""
    types = {name: f"const {_element_type(per_sample)}" for name, per_sample in arrays.items()}
    types["out"] = _element_type(out_per_sample)
    types["work"] = "smp_real"
    if live:
        types["tables"] = "const smp_table"
    return types


def _element_type(per_sample: bool) -> str:
    return "smp_real" if per_sample else "float"
