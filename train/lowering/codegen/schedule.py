"""Order a graph as groups of like operations, so that each group can run as one loop."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from ..graph import Node, required_nodes


class _GroupKey(NamedTuple):
    """What the nodes of one group have in common."""

    height: int  # operations on the longest path from the node to an output
    op: str
    argument_kinds: tuple[Hashable, ...]


def schedule_groups(outputs: Sequence[Node], kind: Callable[[Node], Hashable]) -> list[list[Node]]:
    """Return the operations that the outputs need, as groups in the order of their execution.

    The nodes of a group have the same primitive, and their arguments have the same `kind`, such as
    the array that holds them. They depend on earlier groups only. Each node is computed as late as
    it can be, which keeps few values alive at a time.
    """
    heights = dict.fromkeys(outputs, 0)
    members: dict[_GroupKey, list[Node]] = {}
    for node in reversed(required_nodes(outputs)):
        if not node.args:
            continue
        height = heights[node]
        for arg in node.args:
            heights[arg] = max(heights.get(arg, 0), height + 1)
        key = _GroupKey(height, node.op, tuple(map(kind, node.args)))
        members.setdefault(key, []).append(node)
    highest_first = sorted(members, key=lambda key: -key.height)
    return [members[key][::-1] for key in highest_first]


def allocate_work_slots(
    schedule: Sequence[Sequence[Node]], outputs: Sequence[Node]
) -> dict[Node, int]:
    """Give each scheduled node an index in one work array.

    This is register allocation: a slot is used again after the last operation that reads it.
    """
    operations = [node for group in schedule for node in group]
    last_reader = {arg: node for node in operations for arg in node.args}
    output_set = set(outputs)
    slots: dict[Node, int] = {}
    free_slots: list[int] = []
    slot_count = 0
    for node in operations:
        distinct_args = dict.fromkeys(node.args)
        for arg in distinct_args:
            has_slot = bool(arg.args)  # inputs and constants are read from their own arrays
            if has_slot and last_reader[arg] is node and arg not in output_set:
                free_slots.append(slots[arg])
        if free_slots:
            slots[node] = free_slots.pop()
        else:
            slots[node] = slot_count
            slot_count += 1
    return slots
