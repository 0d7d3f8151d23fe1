"""Turn expression graphs into listings for the printers.

Equal subexpressions are computed once. Whatever depends on parameters alone is computed here, and becomes one. Whatever
depends on time alone becomes a column of the schedule. Tables' data follows the parameters.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from gpu_vr._tracing.graph import Node, entry, lookup, parameter, rebuild, substitute, walk
from gpu_vr._tracing.lookup import search_by_buckets
from gpu_vr._tracing.schedule import hoist, tabulate
from gpu_vr._tracing.variables import bound
from gpu_vr.host import memory
from gpu_vr.host.errors import ModelError
from gpu_vr.kernels.interface import GATHERS, ROW_SLACK, Instruction, Listing

MAX_OPERATIONS = 250_000  # in one function; a longer one is refused, since compiling it would seem to hang
_MAX_PARAMS = 1 << 24  # positions among them are exact in float32
_LARGE_SCHEDULE = 1 << 24  # bytes, beyond which the free memory is looked up

# Nanoseconds per path on one CPU core in float64. Only the ratios matter.
SIMPLE_COST = 0.035
_COSTS = {
    "div": 0.5,
    "sqrt": 0.8,
    "gather": 0.5,
    "lookup": 0.5,
    "exp": 0.8,
    "expm1": 0.9,
    "log": 1.2,
    "sin": 0.7,
    "cos": 0.7,
}
_COSTS |= dict.fromkeys(("log1p", "tan", "sinh", "cosh", "tanh", "atan", "asin", "acos"), 1.8)
_COSTS |= dict.fromkeys(("power", "erfc", "asinh", "acosh", "atanh"), 3.0)
_COSTS |= dict.fromkeys(("erf", "atan2", "cbrt"), 20.0)  # these call the C library for each lane


_MARKS = ("frozen", "polyline")  # each has the value of its first argument


def _rewritten(roots: list[Node], op: str, rewrite: Callable[[Node], Node]) -> list[Node]:
    """The roots, with ``rewrite(node)`` in place of each node of the operation ``op``."""
    done: dict[Node, Node] = {}
    for node in walk(roots):
        if node.value is None and (node.op == op or not done.keys().isdisjoint(node.args)):
            new = rebuild(node, [done.get(arg, arg) for arg in node.args])
            done[node] = rewrite(new) if new.op == op else new
    return [done.get(root, root) for root in roots]


def operation_cost(op: str) -> float:
    return _COSTS.get(op, SIMPLE_COST)


def cost(listing: Listing) -> float:
    """The modelled time of one call, in nanoseconds."""
    return sum([_COSTS.get(instruction[0], SIMPLE_COST) for instruction in listing.instructions])


class Formulas:
    """Numbers for nodes. Two share one if they are the same formula, never because their values happen to be equal."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}  # by node, and by formula

    def number(self, root: Node) -> int:
        numbers = self._numbers
        if root not in numbers:
            is_shallow = all(arg in numbers or not arg.args for arg in root.args)
            for node in (*root.args, root) if is_shallow else walk([root], numbers_are_leaves=False, known=numbers):
                if node not in numbers:
                    numbers[node] = numbers.setdefault(self._formula(node), len(numbers))
        return numbers[root]

    def _formula(self, node: Node) -> Hashable:
        """A key that is equal for two nodes if they apply the same operation to the same formulas."""
        if node.op == "literal":
            return repr(node.value)
        if not node.args:
            return node
        return node.op, node.index, id(node.data), *map(self._numbers.__getitem__, node.args)


class Lowering:
    """Turns graphs into listings that share one array of parameters and one schedule.

    Call it on each function's outputs, and then read ``params`` and ``schedule``.
    """

    def __init__(self) -> None:
        self._values: list[float] = []
        self._slots: dict[int, int] = {}
        self._formulas = Formulas()
        self._columns: dict[int, tuple[int, Node]] = {}  # by formula: the column's number and its expression
        self._data: dict[int, tuple[Node, np.ndarray]] = {}  # by identity: the parameter that says where it starts

    @property
    def params(self) -> np.ndarray:
        """The numbers that the listings read at run time, followed by the tables' data."""
        values = list(self._values) or [0.0]
        end = len(self._values)
        for start, data in self._data.values():
            values[self._slot(start)] = end
            end = end + len(data)
        if end > _MAX_PARAMS:
            raise ModelError(f"the tables hold {end:,} numbers, and the limit is {_MAX_PARAMS:,}. Use fewer knots.")
        slack = np.zeros(ROW_SLACK if self._data else 0)
        return np.concatenate([values, *(data for _, data in self._data.values()), slack])

    def schedule(self, times: np.ndarray, series: Mapping[Node, Node] | None = None) -> np.ndarray:
        """The functions of time alone, as (time, column).

        For other times than the graphs were built for, ``series`` maps each series to its replacement.
        """
        size = 8 * len(times) * len(self._columns)
        if size > _LARGE_SCHEDULE:
            what = f"tabulating {len(self._columns):,} functions of time"
            memory.require(2 * size, memory.free_bytes(), "the host", what, "Take fewer steps.")
        columns = [node for _, node in self._columns.values()]
        if series:
            columns = substitute(columns, series, series.values())
        return tabulate(columns, times)

    def shared_part(self, results: Sequence[Node]) -> tuple[list[Node], list[Node]]:
        """What several rows can compute once, and the results as functions of that. Here there is one row."""
        return [], list(results)

    def _slot(self, constant: Node) -> int:
        """The position of a constant among the parameters. A new one is added at the end."""
        number = self._formulas.number(constant)
        if number not in self._slots:
            self._slots[number] = len(self._values)
            self._values.append(constant.value or 0.0)
        return self._slots[number]

    def _column(self, node: Node) -> Node:
        """The entry of the schedule that holds a function of time alone. A new one is added at the end."""
        column, _ = self._columns.setdefault(self._formulas.number(node), (len(self._columns), node))
        return entry("schedule", column)

    def _placed(self, node: Node) -> Node:
        """The same lookup, with its data placed among the parameters. ``params`` fills in where they start."""
        start, _ = self._data.setdefault(id(node.data), (parameter(0), node.data))
        return lookup(node.args[0] + start, node.data, node.index)

    def _without_tables(self, roots: list[Node]) -> list[Node]:
        """The roots, with searches written out and all lookups reading from the parameters."""
        searches: dict[tuple[int, Node], Node] = {}

        def written_out(search: Node) -> Node:
            key = (id(search.data), search.args[0])
            if key not in searches:
                searches[key] = search_by_buckets(search)
            return searches[key]

        roots = _rewritten(roots, "search", written_out)
        return _rewritten(roots, "lookup", self._placed)

    def _instruction(self, node: Node, numbers: dict[Node, int]) -> Instruction:
        op = node.op
        if node.value is not None:
            return ("literal", node.value) if op == "literal" else ("params", self._slot(node))
        if op in GATHERS:
            return op, numbers[node.args[0]], node.index
        if node.args:
            return op, *map(numbers.__getitem__, node.args)
        assert op != "symbol"
        return op, node.index

    def __call__(self, outputs: Sequence[Node]) -> Listing:
        """The listing of a function with these outputs."""
        order = walk(outputs)
        ops = {node.op for node in order}
        if not ops.isdisjoint(("variable", "bump")):
            outputs = bound(outputs)
            order = walk(outputs)
            ops = {node.op for node in order}
        if not ops.isdisjoint(("t", "series", "search", "lookup")):
            outputs = hoist(outputs, self._column, order)
            if not ops.isdisjoint(("search", "lookup")):
                outputs = self._without_tables(outputs)
            order = walk(outputs)
        code: dict[Instruction, int] = {}
        numbers: dict[Node, int] = {}
        stores: dict[Node, list[int]] = {}
        for position, node in enumerate(outputs):
            stores.setdefault(node, []).append(position)
        for node in order:
            instruction = self._instruction(node, numbers)
            numbers[node] = instruction[1] if instruction[0] in _MARKS else code.setdefault(instruction, len(code))
            if node in stores:
                for position in stores[node]:
                    code["out", numbers[node], position] = len(code)
        if len(code) > MAX_OPERATIONS:
            raise ModelError(
                f"one step of this problem takes {len(code):,} operations, and the limit is {MAX_OPERATIONS:,}. "
                "Use a smaller basis, a simpler scheme, or fewer dimensions."
            )
        return Listing(tuple(code), len(outputs))
