"""Order a graph as groups of like operations, so that each group can be one loop."""

from collections.abc import Callable, Hashable, Sequence

from ..graph import Node, needed


def groups(outputs: Sequence[Node], kind: Callable[[Node], Hashable]) -> list[list[Node]]:
    """The nodes of a group share their operator and the `kind` of each argument.

    They depend on earlier groups only. Each is computed as late as it can be, which keeps few
    values alive at a time.
    """
    height = dict.fromkeys(outputs, 0)
    found: dict[tuple[int, str, tuple[Hashable, ...]], list[Node]] = {}
    for node in reversed(needed(outputs)):
        for arg in node.args:
            height[arg] = max(height.get(arg, 0), height[node] + 1)
        if node.args:
            found.setdefault((height[node], node.op, tuple(map(kind, node.args))), []).append(node)
    return [found[key][::-1] for key in sorted(found, key=lambda key: -key[0])]


def slots(ordered: Sequence[Sequence[Node]], outputs: Sequence[Node]) -> dict[Node, int]:
    """A place in one work array for each node, used again once its value is dead."""
    flat = [node for group in ordered for node in group]
    last_use = {arg: node for node in flat for arg in node.args}
    kept = set(outputs)
    place: dict[Node, int] = {}
    free: list[int] = []
    size = 0
    for node in flat:
        for arg in dict.fromkeys(node.args):
            if arg.args and last_use[arg] is node and arg not in kept:
                free.append(place[arg])
        if not free:
            free.append(size)
            size += 1
        place[node] = free.pop()
    return place
