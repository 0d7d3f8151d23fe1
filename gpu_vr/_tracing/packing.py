"""Expression graphs as plain arrays. Reading one back only looks operations up in a fixed table."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpu_vr._tracing.graph import (
    NO_DATA,
    OPERATIONS,
    Node,
    Seam,
    apply,
    entry,
    literal,
    lookup,
    parameter,
    search,
    select,
    walk,
)
from gpu_vr._tracing.variables import bound

# The number of arguments of each operation that takes more than one.
ARITY = dict.fromkeys(("add", "sub", "mul", "div", "max", "min", "lt", "le", "eq", "and", "power", "atan2"), 2)
ARITY |= {"polyline": 2, "where": 3, "select": 4}
_NAMES_IN_FILES = {"select": "pick", "lookup": "look"}
_NAMES_IN_GRAPHS = {in_files: name for name, in_files in _NAMES_IN_FILES.items()}


def pack_graph(roots: Sequence[Node]) -> dict[str, np.ndarray]:
    """The arrays that stand for the graph in a file, with a row for each node.

    A row of operands has the numbers of the node's arguments. For a leaf, a search or a lookup, its index follows, and
    then the number of its data. The rest of the row is -1.
    """
    roots = bound(roots)
    order = walk(roots)
    numbers = {node: n for n, node in enumerate(order)}
    ops = ["parameter" if node.value is not None and node.op != "literal" else node.op for node in order]
    operands = np.full((len(order), 4), -1, np.int64)
    data: dict[int, np.ndarray] = {}
    for row, op, node in zip(operands, ops, order, strict=True):
        given = [] if op == "parameter" else [numbers[arg] for arg in node.args]
        if op not in OPERATIONS:
            given.append(node.index)
            if node.data is not NO_DATA:
                data.setdefault(id(node.data), node.data)
                given.append(list(data).index(id(node.data)))
        row[: len(given)] = given
    tables = {f"graph_data{n}": array for n, array in enumerate(data.values())}
    return tables | {
        "graph_ops": np.array([_NAMES_IN_FILES.get(op, op) for op in ops], "U12"),
        "graph_operands": operands,
        "graph_values": np.array([node.value or 0.0 for node in order]),
        "graph_roots": np.array([numbers[root] for root in roots], np.int64),
    }


def _with_data(op: str, argument: Node, index: int, data: np.ndarray) -> Node:
    """A search or a lookup from a file. Kernels index memory by these, so their range is enforced here."""
    first_read = index if op == "lookup" else 0
    if data.dtype != float or data.ndim != 1 or len(data) <= first_read:
        raise ValueError("a table in its graph has the wrong shape")
    if op == "lookup":
        last = parameter(len(data) - 1 - index)
        capped = select(argument, last, argument, last)
        return lookup(select(0, argument, capped, 0), data, index)
    if not (np.isfinite(data).all() and (np.diff(data) >= 0).all()):
        raise ValueError("a table in its graph has knots out of order")
    return search(argument, data, Seam(index))


def unpack_graph(arrays: Mapping[str, np.ndarray], sizes: Mapping[str, int]) -> list[Node]:
    """The roots that ``pack_graph`` was given. ``sizes`` has the length of each input that they may read."""
    nodes: list[Node] = []
    rows = zip(
        arrays["graph_ops"].tolist(), arrays["graph_operands"].tolist(), arrays["graph_values"].tolist(), strict=True
    )
    for op, operands, value in rows:
        op = _NAMES_IN_GRAPHS.get(op, op)
        operands = [int(n) for n in operands if n >= 0]
        if op == "literal":
            nodes.append(literal(float(value)))
        elif op == "parameter":
            nodes.append(parameter(value))
        elif op in sizes and operands[0] < sizes[op]:
            nodes.append(entry(op, operands[0]))
        elif op in ("search", "lookup"):
            argument, index, number = operands
            nodes.append(_with_data(op, nodes[argument], index, arrays[f"graph_data{number}"]))
        elif op == "polyline":  # the mark only serves to build a basis
            nodes.append(nodes[operands[0]])
        elif op in OPERATIONS and len(operands) == ARITY.get(op, 1):
            nodes.append(apply(op, *(nodes[n] for n in operands)))
        else:
            raise ValueError(f"unknown operation {op!r} in its graph")
    return [nodes[n] for n in arrays["graph_roots"].tolist()]
