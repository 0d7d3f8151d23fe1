"""``np.interp`` on nodes, with NumPy's treatment of repeated knots, ``left``, ``right`` and NaN."""

from collections.abc import Callable, Sequence

import numpy as np

from gpu_vr._tracing.graph import Node, Seam, apply, finite, parameter
from gpu_vr._tracing.lookup import Axis, Pieces, linear_cells, polyline, with_outer_cells
from gpu_vr.host.errors import ModelError


def _by_comparisons(x: Node, knots: Sequence[Node], values: Sequence[Node], left: Node) -> Node:
    """Interpolate by comparing x with every knot. This serves traced knots or values, and infinite knots."""
    result = left
    for n, (knot, value) in enumerate(zip(knots, values, strict=True)):
        if n + 1 == len(knots):
            piece = value
        elif knot.value == -np.inf:  # its piece has the far end's value throughout
            piece = values[n + 1]
        else:
            slope = finite((values[n + 1] - value) / (knots[n + 1] - knot))
            piece = value + finite((x - knot) * slope)
        result = apply("where", apply("lt", x, knot), result, piece)
    return result


def _by_lookup(knots: np.ndarray, values: np.ndarray, left: float) -> Callable[[Node], Node]:
    """The interpolant for knots and values that are plain numbers, which stay data in a table."""
    repeated = np.diff(knots) == 0
    jumps = left != values[0] or bool((np.diff(values)[repeated] != 0).any())
    pieces = Pieces(
        [Axis.of(knots, Seam.JUMP if jumps else Seam.KINK)],
        with_outer_cells(linear_cells(knots, values), np.array(left), values[-1]),
    )
    if jumps or repeated.any() or not pieces.is_finite:
        return lambda x: pieces.at([x])
    return lambda x: polyline(pieces.at([x]), x, knots, values)


def interpolator(
    knots: Sequence[Node], values: Sequence[Node], left: Node | None, right: Node | None, period: float | None
) -> Callable[[Node], Node]:
    """The function of x that ``np.interp`` is with these other arguments."""
    if not len(knots) or len(knots) != len(values):
        raise ModelError(f"np.interp has {len(knots)} knots and {len(values)} values. Give one value for each knot.")
    places = np.array([knot.value for knot in knots], float)  # NaN where a knot is traced
    if period is not None:
        return _periodic(places % abs(period), values, abs(period))
    if (np.diff(places) < 0).any():
        raise ModelError("np.interp's knots must not decrease. Sort them, and their values with them.")
    left = left or values[0]
    from_table = None
    if np.isfinite(places).all() and all(value.value is not None for value in (left, *values)):
        from_table = _by_lookup(places, np.array([value.value for value in values]), float(left.value or 0))

    def at(x: Node) -> Node:
        value = from_table(x) if from_table else _by_comparisons(x, knots, values, left)
        return value if right is None else apply("where", apply("lt", knots[-1], x), right, value)

    return at


def _periodic(places: np.ndarray, values: Sequence[Node], period: float) -> Callable[[Node], Node]:
    """The periodic interpolant. The last knot is repeated before the first, and the first after the last."""
    if not np.isfinite(places).all():
        raise ModelError("np.interp with a period needs knots that are finite numbers, and a period that is not zero")
    order = np.argsort(places)
    knots = [places[order[-1]] - period, *places[order], places[order[0]] + period]
    wrapped = [values[n] for n in (order[-1], *order, order[0])]
    within = interpolator([parameter(knot) for knot in knots], wrapped, left=None, right=None, period=None)
    length = parameter(period)
    return lambda x: within(x - length * apply("floor", x / length))
