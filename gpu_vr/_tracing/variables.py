"""Numbers to differentiate by.

A *variable* hides its value, so no code can fold it away and lose a derivative. A *bump* is how far one entry of an
array of such nodes has moved from its value: zero, but with that entry's derivatives. It lets a table stay data.
Both are *bound* to plain numbers before anything is compiled or saved.
"""

import contextlib
import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextvars import ContextVar

import numpy as np

from gpu_vr._tracing.calculus import tangent
from gpu_vr._tracing.graph import ONE, ZERO, Node, evaluate, lookup, parameter, substitute, walk

_serial = itertools.count()
_differentiated: ContextVar[frozenset[Node]] = ContextVar("differentiated", default=frozenset())


def variable(value: float) -> Node:
    """A new variable that has this value."""
    return Node("variable", (parameter(value),), index=next(_serial))


def bump(position: Node, nodes: np.ndarray, offset: int = 0) -> Node:
    """The bump of ``nodes[offset + position]``."""
    return Node("bump", (position,), index=offset, data=nodes)


@contextlib.contextmanager
def differentiating(variables: Iterable[Node]) -> Iterator[None]:
    """Functions that are traced meanwhile keep these variables, and take all others for their values."""
    token = _differentiated.set(frozenset(variables))
    try:
        yield
    finally:
        _differentiated.reset(token)


def differentiated() -> frozenset[Node]:
    """The variables that ``differentiating`` has named, or none outside it."""
    return _differentiated.get()


def bumps_in(roots: Iterable[Node]) -> list[Node]:
    return [node for node in walk(roots) if node.op == "bump"]


def variables_in(roots: Iterable[Node], in_tables: bool = True) -> set[Node]:
    """The variables that the roots depend on. ``in_tables`` counts those among tables' values too."""
    order = walk(roots)
    found = {node for node in order if node.op == "variable"}
    if in_tables:
        tables = {id(node.data): node.data for node in order if node.op == "bump"}
        for table in tables.values():
            found |= variables_in(table)
    return found


def bound(roots: Iterable[Node], kept: Collection[Node] = ()) -> list[Node]:
    """The roots, with numbers in place of all variables but the ``kept`` ones."""
    roots = list(roots)
    numbers: dict[Node, Node] = {}
    is_fixed: dict[int, bool] = {}  # for each table, by its id: whether it holds none of the kept variables
    for node in walk(roots):
        if node.op == "variable" and node not in kept:
            numbers[node] = node.args[0]
        elif node.op == "bump":
            if id(node.data) not in is_fixed:
                is_fixed[id(node.data)] = not kept or variables_in(node.data).isdisjoint(kept)
            if is_fixed[id(node.data)]:
                numbers[node] = ZERO
    return substitute(roots, numbers, numbers.values()) if numbers else roots


def constants_in(order: Iterable[Node]) -> set[Node]:
    """Those of a walk's nodes that depend on variables, and otherwise only on numbers."""
    found: set[Node] = set()
    for node in order:
        varying = [arg for arg in node.args if arg.value is None]
        if node.op == "variable" or (varying and node.op not in ("bump", "gather") and found.issuperset(varying)):
            found.add(node)
    return found


class Derivative:
    """Differentiates graphs in the variable ``by``. Each table is done once, so all results share its data."""

    def __init__(self, by: Node) -> None:
        self.by = by
        self._tables: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def _of_bump(self, node: Node) -> Node:
        """The derivative of a bump: a lookup in the derivatives of its table's values."""
        if id(node.data) not in self._tables:
            found = self(node.data)
            self._tables[id(node.data)] = node.data, np.array(found, object), evaluate(found, [])
        _, slopes, values = self._tables[id(node.data)]
        (position,) = node.args
        if set(slopes) == {ZERO}:
            return ZERO
        slope = lookup(position, values, node.index)
        if all(each.value is not None for each in slopes):
            return slope
        return slope + bump(position, slopes, node.index)  # the slopes have derivatives of their own

    def __call__(self, roots: Iterable[Node], state: Sequence[Node] = (), direction: Sequence[Node] = ()) -> list[Node]:
        """The total derivative, if ``state`` moves along ``direction`` with the variable."""
        roots = list(roots)
        bumps = bumps_in(roots)
        return tangent(roots, [self.by, *bumps, *state], [ONE, *map(self._of_bump, bumps), *direction])
