"""Write the statements of a generated C function, in one of three forms.

- Unrolled: one statement and one local variable for each operation. This suits small functions.
- Looped: one loop for each group of like operations, with the values in the array `work`.
- Interpreted: one loop for each kind of group, with the groups themselves as a table of integers.

The later forms are shorter, so they compile faster. The statements read the function's input arrays
and write its array `out`. The `smp_` functions that they call are the primitives of vector.h.
"""

import hashlib
import string
from collections.abc import Mapping, Sequence

import numpy as np

from ..graph import EPISODE_DATA, Node, required_nodes
from .c_syntax import fill_fragment, float_array, float_literal, int_array
from .schedule import allocate_work_slots, schedule_groups

# A function with more groups than this is interpreted. Each loop takes a compiler several
# milliseconds, and longer the more loops there are.
MAX_LOOPS = 700
# A table's name has this many digits of its contents' hash, so equal tables share one array.
_HASH_DIGITS = 12
_GROUP_HEADER_SIZE = 2  # integers before an interpreted group's operations: its kind and its end
# The primitives that C has operators for. Any other is a call of smp_<primitive>.
_OPERATORS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "fma": "{} * {} + {}",
    "neg": "-{}",
}


class BodyWriter:
    """What all the forms share: the C for one operation, one read and one output.

    Attributes:
        lookup_tables: The constant tables that the statements read, by their names in C.
    """

    def __init__(self, arrays: Mapping[str, bool], out_per_sample: bool) -> None:
        """`arrays` says for each input array whether it has a value per sample, or one for all."""
        self.lookup_tables: dict[str, np.ndarray] = {}
        self._is_per_sample = {**arrays, "work": True}
        self._out_per_sample = out_per_sample
        self._table_names: dict[str, str] = {}  # by the primitive that reads the table

    def statements(self, outputs: Sequence[Node]) -> list[str]:
        """Return the lines of C that compute `outputs` and store them in `out`."""
        raise NotImplementedError

    def data_definitions(self) -> str:
        """Return the definitions of the arrays that only these statements read."""
        return ""

    def work_size(self) -> int:
        """Return the entries of `work` to provide for these statements. It is at least 1."""
        return 1

    def _operation(self, node: Node, args: Sequence[str]) -> str:
        """Return the C for a node's primitive, given the C for its arguments."""
        if node.op in _OPERATORS:
            return _OPERATORS[node.op].format(*args)
        cells = node.cells
        if cells is None:
            return f"smp_{node.op}({', '.join(args)})"
        if cells.slot is not None:
            live_table = f"tables[{cells.slot}]"
            return f"smp_read({live_table}.cells, {live_table}.last, {args[0]})"
        last_cell = float_literal(len(cells.values) - 1)
        if cells.per_episode:
            return f"smp_read_own({EPISODE_DATA}, {last_cell}, {args[0]})"
        if node.op not in self._table_names:
            digest = hashlib.sha256(cells.values.tobytes()).hexdigest()
            name = f"cells_{digest[:_HASH_DIGITS]}"
            self._table_names[node.op] = name
            self.lookup_tables[name] = cells.values
        return f"smp_read({self._table_names[node.op]}, {last_cell}, {args[0]})"

    def _element(self, array_name: str, index: int | str) -> str:
        """Return the C for an array's element as a vector of samples."""
        element = f"{array_name}[{index}]"
        if self._is_per_sample.get(array_name):
            return element
        return f"smp_splat({element})"

    def _store(self, index: int | str, value: str) -> str:
        """Return the statement that stores an output."""
        if self._out_per_sample:
            return f"out[{index}] = {value};"
        return f"out[{index}] = smp_first({value});"


class UnrolledWriter(BodyWriter):
    """Writes each operation as a statement, for `copies` vectors of samples side by side.

    In a per-sample input array, one copy's entries lie `stride` after those of the copy before.
    `out` holds all the outputs of the first copy, then all those of the second, and so on.
    """

    def __init__(
        self, arrays: Mapping[str, bool], out_per_sample: bool, copies: int, stride: int
    ) -> None:
        super().__init__(arrays, out_per_sample)
        self._copies = copies
        self._stride = stride

    def statements(self, outputs: Sequence[Node]) -> list[str]:
        lines = []
        operations = [node for node in required_nodes(outputs) if node.args]
        for node in operations:
            for copy in range(self._copies):
                variable = self._value(node, copy)
                args = [self._value(arg, copy) for arg in node.args]
                lines.append(f"const smp_real {variable} = {self._operation(node, args)};")
        for copy in range(self._copies):
            for index, node in enumerate(outputs):
                lines.append(self._store(copy * len(outputs) + index, self._value(node, copy)))
        return lines

    def _value(self, node: Node, copy: int) -> str:
        """Return the C for a node in one copy: a literal, a variable or an input's element."""
        if node.value is not None:
            return f"smp_splat({float_literal(node.value)})"
        if node.args:
            suffix = string.ascii_lowercase[copy] if self._copies > 1 else ""
            return f"v{node.id}{suffix}"
        offset = copy * self._stride if self._is_per_sample.get(node.array) else 0
        return self._element(node.array, node.position + offset)


class LoopWriter(BodyWriter):
    """Writes the looped form, or the interpreted one if that would have too many loops.

    Every value is an element of an array: an input's, the function's constants, or `work`.
    """

    def __init__(
        self, function_name: str, arrays: Mapping[str, bool], out_per_sample: bool
    ) -> None:
        super().__init__(arrays, out_per_sample)
        self._constants_name = f"{function_name}_constants"
        self._constant_indices: dict[Node, int] = {}
        self._index_table_name = f"{function_name}_table"
        self._index_table: list[int] = []
        self._work_slots: dict[Node, int] = {}

    def statements(self, outputs: Sequence[Node]) -> list[str]:
        schedule = schedule_groups(outputs, kind=self._array_of)
        self._work_slots = allocate_work_slots(schedule, outputs)
        if len(schedule) > MAX_LOOPS:
            lines = self._interpreter(schedule)
        else:
            lines = [self._group_loop(group) for group in schedule]
        return lines + self._output_loops(outputs)

    def data_definitions(self) -> str:
        definitions = ""
        if self._index_table:
            definitions += int_array(self._index_table_name, self._index_table)
        if self._constant_indices:
            constants = [node.value or 0.0 for node in self._constant_indices]
            definitions += float_array(self._constants_name, constants)
        return definitions

    def work_size(self) -> int:
        return max(self._work_slots.values(), default=0) + 1

    def _array_of(self, node: Node) -> str:
        """Return the name of the array that holds a node's value."""
        if node.args:
            return "work"
        return node.array or self._constants_name

    def _index_of(self, node: Node) -> int:
        """Return a node's index in its array. A constant gets the next one on its first use."""
        if node.value is not None:
            return self._constant_indices.setdefault(node, len(self._constant_indices))
        if node.args:
            return self._work_slots[node]
        return node.position

    def _loop_index(self, indices: Sequence[int]) -> str:
        """Return the C for `indices[i]`: arithmetic if they are evenly spaced, or a table read."""
        if len(indices) == 1:
            return str(indices[0])
        spacings = set(np.diff(indices).tolist())
        if len(spacings) == 1:
            return f"{indices[0]} + {spacings.pop()} * i"
        start = len(self._index_table)
        self._index_table += indices
        return f"{self._index_table_name}[{start} + i]"

    def _loop_element(self, nodes: Sequence[Node]) -> str:
        """Return the C for `nodes[i]`. The nodes lie in the same array."""
        indices = [self._index_of(node) for node in nodes]
        return self._element(self._array_of(nodes[0]), self._loop_index(indices))

    def _group_loop(self, group: Sequence[Node]) -> str:
        """Return the loop that computes one group."""
        nodes_by_argument = zip(*(node.args for node in group), strict=True)
        args = [self._loop_element(nodes) for nodes in nodes_by_argument]
        value = self._operation(group[0], args)
        result = self._loop_element(group)
        return _repeat(f"{result} = {value};", len(group))

    def _output_loops(self, outputs: Sequence[Node]) -> list[str]:
        """Return the loops that copy the outputs to `out`: one for each array that holds any."""
        positions_by_array: dict[str, list[int]] = {}
        for position, node in enumerate(outputs):
            positions_by_array.setdefault(self._array_of(node), []).append(position)
        loops = []
        for positions in positions_by_array.values():
            out_index = self._loop_index(positions)
            value = self._loop_element([outputs[position] for position in positions])
            loops.append(_repeat(self._store(out_index, value), len(positions)))
        return loops

    def _interpreter(self, schedule: Sequence[Sequence[Node]]) -> list[str]:
        """Append the groups to the index table, and return the lines of interpreter_loop.c."""
        kind_by_loop: dict[str, int] = {}
        start = len(self._index_table)
        for group in schedule:
            operand_indices = []
            for node in group:
                operand_indices += [self._index_of(operand) for operand in (node, *node.args)]
            kind = kind_by_loop.setdefault(self._interpreter_case(group[0]), len(kind_by_loop))
            end = len(self._index_table) + _GROUP_HEADER_SIZE + len(operand_indices)
            self._index_table += [kind, end, *operand_indices]
        cases = [f"    case {kind}: {loop} break;" for loop, kind in kind_by_loop.items()]
        source = fill_fragment(
            "interpreter_loop.c",
            table=self._index_table_name,
            start=start,
            stop=len(self._index_table),
            cases="\n".join(cases),
        )
        return source.splitlines()

    def _interpreter_case(self, node: Node) -> str:
        """Return the loop that interprets any group of operations like `node`."""
        operands = []
        for offset, operand in enumerate((node, *node.args)):
            index = f"{self._index_table_name}[i + {offset}]"
            operands.append(self._element(self._array_of(operand), index))
        result, *args = operands
        value = self._operation(node, args)
        return f"SMP_LOOP for (; i < end; i += {len(operands)}) {result} = {value};"


def _repeat(statement: str, count: int) -> str:
    """Return the C that runs a statement for each `i` from 0 to count - 1."""
    if count == 1:
        return statement
    return f"SMP_LOOP for (int i = 0; i < {count}; ++i) {statement}"
