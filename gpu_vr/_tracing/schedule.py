"""What depends on time alone: it is taken out of the kernels, and computed on the host in float64.

A grid time and a user's date are seldom the same float. So each expression is also evaluated a few roundings before and
after the time, and a comparison that changes between those is taken to meet equality.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gpu_vr._tracing.graph import TIME, Node, apply, compute, entry, evaluate, rebuild, series, substitute, walk, where
from gpu_vr._tracing.variables import bound

_COMPARISONS = ("lt", "le", "eq", "select")
SWITCHES = (*_COMPARISONS, "floor", "rint", "search", "max", "min", "abs")

# A date's rounding, in units of float64's last digit: a sum of a year's daily steps is this close. Programs that guard
# a date by 1e-12 of their own must stay clear of it.
_DIGITS_OF_T = 32  # relative to the date itself
_DIGITS_OF_END = 4  # relative to the grid's end, for a date that was counted back from there
_SHORT_BITS = 16  # a number that needs no more, like 3/8, was not rounded
_ROWS_AT_ONCE = 1 << 14  # so that the intermediate values stay small


def _came_from_float32(values: np.ndarray) -> np.ndarray:
    """Flags for the numbers that float32 holds exactly, and that need most of its digits."""
    mantissas = np.frexp(values)[0]
    return (np.ldexp(mantissas, 24) % 1 == 0) & (np.ldexp(mantissas, _SHORT_BITS) % 1 != 0)


def rounding(times: np.ndarray, end: float, single: np.ndarray | bool = False) -> np.ndarray:
    """How far a date may be from each time, and still be that time. ``single`` says that one was kept in float32."""
    in_float64 = np.where(times > 0, np.finfo(float).eps * (_DIGITS_OF_T * times + _DIGITS_OF_END * end), 0.0)
    in_float32 = 2 * float(np.finfo(np.float32).eps) * times
    return np.where(single | _came_from_float32(times), in_float32, in_float64)


def of_time_alone(order: Iterable[Node]) -> set[Node]:
    """Those of a walk's nodes that depend on time, and otherwise only on numbers."""
    found: set[Node] = set()
    for node in order:
        reads_time = not found.isdisjoint(node.args) and node.op != "gather"
        if node.op in ("t", "series") or (
            reads_time and all(arg in found or arg.value is not None for arg in node.args)
        ):
            found.add(node)
    return found


def switches_in_time(roots: Iterable[Node]) -> list[Node]:
    """The nodes at which a function of time alone jumps or has a kink."""
    order = walk(bound(roots))
    timed = of_time_alone(order)
    return [node for node in order if node in timed and node.op in SWITCHES]


def hoist(roots: Sequence[Node], column: Callable[[Node], Node], order: Sequence[Node] = ()) -> list[Node]:
    """The roots, with ``column(node)`` in place of each largest part that depends on time alone.

    ``order`` is their walk, for a caller that has it.
    """
    order = order or walk(roots)
    timed = of_time_alone(order)
    if not timed:
        return list(roots)
    done: dict[Node, Node] = {}

    def outside(node: Node) -> Node:
        return column(node) if node in timed else done.get(node, node)

    for node in order:
        if node in timed or (timed.isdisjoint(node.args) and done.keys().isdisjoint(node.args)):
            continue
        compared = [arg for arg in node.args[:2] if arg.value is None]
        if node.op == "select" and compared and timed.issuperset(compared):
            # The comparison depends on time alone, though the branches do not.
            a, b, below, otherwise = node.args
            done[node] = where(column(apply("lt", a, b)), outside(below), outside(otherwise))
        else:
            done[node] = rebuild(node, [outside(arg) for arg in node.args])
    return [outside(root) for root in roots]


def functions_of_time(roots: Sequence[Node]) -> list[Node]:
    """The largest parts that depend on time alone."""
    found: dict[Node, Node] = {}
    hoist(bound(roots), lambda node: found.setdefault(node, entry("schedule", 0)))
    return list(found)


def resampled(roots: Sequence[Node], times: np.ndarray, rows: np.ndarray) -> list[Node]:
    """The graphs for a grid whose step j is step ``rows[j]`` of ``times``."""
    old = [node for node in walk(roots) if node.op == "series"]
    new = [series(node.data[rows], bool(node.index)) for node in old]
    return substitute(roots, [TIME, *old], [series(times[rows], is_time=True), *new])


def _crosses_zero(values: np.ndarray) -> np.ndarray:
    return np.sign(values[0]) * np.sign(values[2]) < 0


def _keep_apart(sums: np.ndarray, change: np.ndarray) -> None:
    """A large term, as a start time can be, would round the three values into one."""
    least = _DIGITS_OF_END * np.spacing(np.abs(sums[1])) * np.sign(change)
    is_rounded_away = np.abs(change) < 2 * np.abs(least)
    sums[0, is_rounded_away] -= least[is_rounded_away]
    sums[2, is_rounded_away] += least[is_rounded_away]


def _snapped(node: Node, operands: list[np.ndarray]) -> np.ndarray:
    """A node's values just before, at and just after each time, from the same three of its operands.

    A comparison whose sides cross within the three is taken at equality, and a floor or a search that steps within them
    has stepped. These results are the same in all three.
    """
    if node.op in _COMPARISONS:
        a, b = np.broadcast_arrays(*operands[:2])
        snapped_a = np.where(_crosses_zero(a - b), b[1], a[1])
        return compute(node, [snapped_a, b[1], *operands[2:]])
    values = compute(node, operands)
    if node.op in ("floor", "search"):
        return np.fmax.reduce(values)
    if node.op in ("add", "sub"):
        _keep_apart(values, compute(node, [operand[2] - operand[0] for operand in operands]))
        values[1, _crosses_zero(values)] = 0
    return values


def _has_float32_dates(order: Sequence[Node]) -> bool:
    """Whether any number that time is compared with, or any knot, was kept in float32."""
    dates = [node.data for node in order if node.op == "search"]
    dates += [np.array([arg.value or 0.0]) for node in order if node.op in _COMPARISONS for arg in node.args[:2]]
    with np.errstate(all="ignore"):
        return any(_came_from_float32(some[np.isfinite(some)]).any() for some in dates)


def tabulate(roots: Sequence[Node], times: np.ndarray) -> np.ndarray:
    """The values of functions of time alone, as (time, root)."""
    table = np.empty((len(times), len(roots)))
    if not roots:
        return table
    order = walk(roots)
    if not any(node is TIME or (node.op == "series" and node.index) for node in order):  # no date can be rounded
        known = {node: node.data for node in order if node.op == "series"}
        table[:] = evaluate(roots, [], known).reshape(len(roots), -1).T
        return table
    single = _has_float32_dates(order)
    longest_shift = np.diff(times).min() / 4

    def before_at_after(at: np.ndarray) -> np.ndarray:
        shift = np.minimum(rounding(at, times[-1], single), longest_shift)
        return at + np.outer([-1, 0, 1], shift)

    for first in range(0, len(times), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        values: dict[Node, np.ndarray] = {}
        with np.errstate(all="ignore"):
            for node in order:
                if node.value is not None:
                    value = np.array(node.value)
                elif node.args:
                    value = _snapped(node, [values[arg] for arg in node.args])
                elif node is TIME:
                    value = before_at_after(times[rows])
                elif node.index:  # a series of times
                    value = before_at_after(node.data[rows])
                else:
                    value = node.data[rows]
                values[node] = np.broadcast_to(value, (3, len(table[rows])))
        for column, root in enumerate(roots):
            table[rows, column] = values[root][1]
    return table
