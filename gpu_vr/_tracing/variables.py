"""Numbers to differentiate by.

A *variable* hides its value, so no code can fold it away and lose a derivative. A *bump* is how far one entry of an
array of such nodes has moved from its value: zero, but with that entry's derivatives. It lets a table stay data.
Both are *bound* to plain numbers before anything is compiled or saved.
"""

import contextlib
import itertools
import weakref
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from gpu_vr._tracing.calculus import tangent
from gpu_vr._tracing.graph import ONE, ZERO, Node, evaluate, lookup, parameter, rebuild, substitute, walk

_serial = itertools.count()
_differentiated: ContextVar[frozenset[Node]] = ContextVar("differentiated", default=frozenset())
_swept: ContextVar[frozenset[Node]] = ContextVar("swept", default=frozenset())


class Named:
    """The variables of a parameter with a name. They keep this alive, since a model may outlive its parameters."""

    def __init__(self, name: str, nodes: np.ndarray) -> None:
        self.name = name
        self.nodes = nodes
        for node in nodes.flat:
            node.owner = self
        _NAMED.add(self)


_NAMED: weakref.WeakSet[Named] = weakref.WeakSet()


def named(name: str) -> list[np.ndarray]:
    """The variables of each living parameter with that name."""
    return [each.nodes for each in list(_NAMED) if each.name == name]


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


@contextlib.contextmanager
def sweeping(variables: Iterable[Node]) -> Iterator[None]:
    """Functions that are traced meanwhile keep these variables too, and may not look at their values."""
    variables = frozenset(variables)
    token = _swept.set(variables)
    try:
        with differentiating(differentiated() | variables):
            yield
    finally:
        _swept.reset(token)


def swept() -> frozenset[Node]:
    return _swept.get()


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


def walk_with_tables(roots: Iterable[Node]) -> list[Node]:
    """As ``walk``, and then the nodes among the tables' values."""
    roots = list(roots)
    return walk([*roots, *(node for each in bumps_in(roots) for node in each.data)])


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


def is_constant(node: Node) -> bool:
    """Whether it depends on numbers and variables alone."""
    return node.value is not None or node in constants_in(walk([node]))


class Rebinding:
    """Puts other nodes in the place of some, in tables' values too. Graphs that it is called on stay shared."""

    def __init__(self, new: Mapping[Node, Node]) -> None:
        self._done = dict(new)
        self._tables: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def _of_bump(self, node: Node, position: Node) -> Node:
        """A table keeps its data, so the change in its values is added by a lookup."""
        if id(node.data) not in self._tables:
            nodes = self(node.data)
            changes = evaluate(nodes, []) - evaluate(list(node.data), [])
            self._tables[id(node.data)] = node.data, np.array(nodes, object), changes
        _, nodes_now, changes = self._tables[id(node.data)]
        change = lookup(position, changes, node.index) if changes.any() else ZERO
        if all(each.value is not None for each in nodes_now):
            return change
        return change + bump(position, nodes_now, node.index)

    def __call__(self, roots: Iterable[Node]) -> list[Node]:
        roots = list(roots)
        done = self._done
        for node in walk(roots, known=done):
            if node.op == "bump":
                done[node] = self._of_bump(node, done.get(node.args[0], node.args[0]))
            elif node.value is None and not done.keys().isdisjoint(node.args):
                done[node] = rebuild(node, [done.get(arg, arg) for arg in node.args])
        return [done.get(root, root) for root in roots]

    def one(self, root: Node) -> Node:
        return self([root])[0]


def at_values(
    roots: Sequence[Node], scenarios: Mapping[Node, np.ndarray], others: Mapping[Node, Any] | None = None
) -> np.ndarray:
    """As ``evaluate``, with a last axis for the scenarios. Each of their variables has an array of values."""
    count = len(next(iter(scenarios.values()), [0]))
    known = {**scenarios, **(others or {})}
    columns = np.arange(count)
    tables: dict[int, np.ndarray] = {}
    for node in bumps_in(roots):  # the inner ones come first
        if id(node.data) not in tables:
            tables[id(node.data)] = changes_in_table(node.data, scenarios)
        position = evaluate(node.args, [], known)[0]
        known[node] = tables[id(node.data)][node.index + np.nan_to_num(position).astype(np.intp), columns]
    values = evaluate(roots, [], known)
    return np.broadcast_to(
        values if values.ndim > 1 else values[:, None], (*(values.shape[:-1] or values.shape), count)
    )


def changes_in_table(nodes: np.ndarray, scenarios: Mapping[Node, np.ndarray]) -> np.ndarray:
    """How far each of a table's values is from its own in each scenario, as (value, scenario)."""
    return at_values(list(nodes), scenarios) - evaluate(list(nodes), [])[:, None]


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
