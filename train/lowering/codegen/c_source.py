"""Write expressions as one header-free function that compiles as C and as CUDA.

`smp_real` is a SIMD vector of samples in C (see vector.h) and one float in CUDA. No name that a
user chose reaches this code.
"""

import hashlib
import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..graph import Node, needed
from .schedule import groups, slots

MAX_UNROLLED = 2500  # operations; past this, compilers take long and the code outgrows the cache
MAX_LOOPS = 700  # each takes a compiler several milliseconds, and more the more there are
VECTOR_HEADER = Path(__file__).with_name("vector.h")
_INFIX = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "fma": "{} * {} + {}",
    "neg": "-{}",
}


@dataclass(frozen=True)
class Function:
    source: str
    work: int  # entries that its `work` argument needs
    copies: int  # vectors of samples in one call
    tables: Mapping[str, np.ndarray]  # the constant ones that it reads, by their names in C


def fill(template: Path, **values: object) -> str:
    """Replace each `@NAME@` of a template. Inserted text is not searched again."""
    text = template.read_text(encoding="utf-8")
    return re.sub(r"@([A-Z_]+)@", lambda match: str(values[match[1].lower()]), text)


def literal(value: float) -> str:
    if math.isnan(value):
        return "SMP_NAN"
    if math.isinf(value):
        return "SMP_INFINITY" if value > 0 else "-SMP_INFINITY"
    return f"{np.float32(value)!s}f"


def listing(items: Iterable[object]) -> str:
    """The inside of an array initialiser."""
    words = [str(item) for item in items] or ["0"]
    return ",\n    ".join(", ".join(words[at : at + 12]) for at in range(0, len(words), 12))


def array(name: str, values: Iterable[float]) -> str:
    return f"SMP_DATA float {name}[] = {{\n    {listing(map(literal, values))}}};\n"


def together(functions: Sequence[Function]) -> str:
    """The functions' source, after one copy of each table that they read."""
    tables = {name: values for entry in functions for name, values in entry.tables.items()}
    data = [array(name, values.tolist()) for name, values in tables.items()]
    return "\n".join([*data, *(entry.source for entry in functions)])


class _Writer:
    def __init__(self, name: str, arrays: Mapping[str, bool], per_sample: bool) -> None:
        self.name = name
        self.arrays = {**arrays, "work": True}
        self.store = "out[{}] = {};" if per_sample else "out[{}] = smp_first({});"
        self.constants: dict[Node, int] = {}
        self.place: dict[Node, int] = {}
        self.table: list[int] = []
        self.looked_up: dict[str, np.ndarray] = {}
        self._readers: dict[str, str] = {}

    def _expression(self, node: Node, args: Sequence[str]) -> str:
        op = node.op
        cells = node.cells
        if cells is None:
            return _INFIX[op].format(*args) if op in _INFIX else f"smp_{op}({', '.join(args)})"
        if cells.slot is not None:
            return f"smp_read(tables[{cells.slot}].cells, tables[{cells.slot}].last, {args[0]})"
        if op not in self._readers:
            self._readers[op] = f"cells_{hashlib.sha256(cells.values.tobytes()).hexdigest()[:12]}"
            self.looked_up[self._readers[op]] = cells.values
        return f"smp_read({self._readers[op]}, {literal(len(cells.values) - 1)}, {args[0]})"

    def _source(self, node: Node) -> str:
        return "work" if node.args else node.array or f"{self.name}_constants"

    def _read(self, array: str, index: object) -> str:
        return f"{array}[{index}]" if self.arrays.get(array) else f"smp_splat({array}[{index}])"

    def unrolled(self, outputs: Sequence[Node], copies: int, stride: int) -> list[str]:
        def value(node: Node, copy: int) -> str:
            if node.value is not None:
                return f"smp_splat({literal(node.value)})"
            if node.args:
                return f"v{node.id}{'abcdefgh'[copy] if copies > 1 else ''}"
            shift = copy * stride if self.arrays.get(node.array) else 0
            return self._read(node.array, node.position + shift)

        lines = [
            f"const smp_real {value(node, copy)} = "
            f"{self._expression(node, [value(arg, copy) for arg in node.args])};"
            for node in needed(outputs)
            if node.args
            for copy in range(copies)
        ]
        stored = [value(node, copy) for copy in range(copies) for node in outputs]
        return lines + [self.store.format(at, text) for at, text in enumerate(stored)]

    def _index(self, indices: Sequence[int]) -> str:
        """C for `indices[i]`: arithmetic where they are evenly spaced, else a table."""
        strides = set(np.diff(indices).tolist())
        if len(strides) > 1:
            self.table += indices
            return f"{self.name}_table[{len(self.table) - len(indices)} + i]"
        return f"{indices[0]} + {strides.pop()} * i" if strides else str(indices[0])

    def _position(self, node: Node) -> int:
        if node.value is not None:
            return self.constants.setdefault(node, len(self.constants))
        return self.place[node] if node.args else node.position

    def _column(self, nodes: Sequence[Node]) -> str:
        return self._read(self._source(nodes[0]), self._index(list(map(self._position, nodes))))

    def _listed(self, ordered: Sequence[Sequence[Node]]) -> list[str]:
        """One loop for each kind of group, and the groups themselves as data.

        In the table a group is its kind, where it ends, and each node's place and arguments.
        """
        cases: dict[str, int] = {}
        start = len(self.table)
        table = f"{self.name}_table"
        for group in ordered:
            entries = [self._position(each) for node in group for each in (node, *node.args)]
            result, *args = (
                self._read(self._source(node), f"{table}[i + {at}]")
                for at, node in enumerate((group[0], *group[0].args))
            )
            value = self._expression(group[0], args)
            loop = f"SMP_LOOP for (; i < end; i += {1 + len(args)}) {result} = {value};"
            end = len(self.table) + 2 + len(entries)
            self.table += [cases.setdefault(loop, len(cases)), end, *entries]
        return [
            f"for (int i = {start}; i < {len(self.table)};) {{",
            f"    const int kind = {table}[i], end = {table}[i + 1];",
            "    i += 2;",
            "    switch (kind) {",
            *(f"    case {kind}: {loop} break;" for loop, kind in cases.items()),
            "    }",
            "}",
        ]

    def looped(self, outputs: Sequence[Node]) -> list[str]:
        ordered = groups(outputs, self._source)
        self.place = slots(ordered, outputs)
        statements = []
        listed = self._listed(ordered) if len(ordered) > MAX_LOOPS else []
        for group in [] if listed else ordered:
            args = [self._column(column) for column in zip(*(n.args for n in group), strict=True)]
            value = self._expression(group[0], args)
            statements.append((group, f"{self._column(group)} = {value};"))
        for source in dict.fromkeys(map(self._source, outputs)):
            places = [at for at, node in enumerate(outputs) if self._source(node) == source]
            group = [outputs[at] for at in places]
            statements.append((group, self.store.format(self._index(places), self._column(group))))
        return listed + [
            text if len(group) == 1 else f"SMP_LOOP for (int i = 0; i < {len(group)}; ++i) {text}"
            for group, text in statements
        ]


def size(outputs: Sequence[Node]) -> int:
    return sum(bool(node.args) for node in needed(outputs))


def function(
    name: str,
    outputs: Sequence[Node],
    arrays: Mapping[str, bool],
    per_sample: bool = True,
    interleave: int = 1,
    stride: int = 0,
    live: bool = False,
) -> Function:
    """`void name(arrays..., out, work)`, and with `live` also the `tables` that can be replaced.

    `arrays` says for each input whether it has a value per sample (`smp_real`) or one for all
    (`float`); `per_sample` says the same of `out`.

    A small function is one long chain of dependent operations, and the CPU idles along it. So it
    is written for up to `interleave` vectors of samples at once, which lie `stride` entries apart.
    """
    writer = _Writer(name, arrays, per_sample)
    operations = size(outputs)
    copies = interleave
    while copies > 1 and copies * operations > MAX_UNROLLED:
        copies //= 2
    small = operations <= MAX_UNROLLED
    lines = writer.unrolled(outputs, copies, stride) if small else writer.looped(outputs)
    data = ""
    if writer.table:
        data += f"SMP_DATA int {name}_table[] = {{\n    {listing(writer.table)}}};\n"
    if writer.constants:
        data += array(f"{name}_constants", (node.value or 0.0 for node in writer.constants))
    types = {True: "smp_real", False: "float"}
    arguments = [f"const {types[varies]} *{given}" for given, varies in arrays.items()]
    arguments += [f"{types[per_sample]} *out", "smp_real *work"]
    arguments += ["const smp_table *tables"] * live
    unused = " ".join(f"(void){given};" for given in [*arrays, "out", "work", *["tables"] * live])
    body = textwrap.indent("\n".join([unused, *lines]), "    ")
    source = f"{data}SMP_FUNCTION void {name}({', '.join(arguments)})\n{{\n{body}\n}}\n"
    return Function(source, max(writer.place.values(), default=0) + 1, copies, writer.looked_up)
