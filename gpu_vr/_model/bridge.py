"""What happens to a function of the state within a step, taken for a Brownian bridge between its two ends."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.sde import Dynamics
from gpu_vr._tracing.calculus import gradient
from gpu_vr._tracing.graph import (
    ONE,
    TIME,
    ZERO,
    Node,
    apply,
    dot,
    exp,
    finite,
    inputs,
    literal,
    log,
    maximum,
    minimum,
    select,
    sqrt,
    substitute,
    tainted,
    total,
    walk,
)
from gpu_vr._tracing.powers import has_only

_TINY = 1e-30
_FAR = 9  # standard deviations, beyond which a series gives Mills's ratio
_PARTIAL = ("log", "log1p", "sqrt", "power")
_LOWEST_EXPONENT = -60  # its exponential is nothing, and still a normal number in float32


def variance_rate(model: Dynamics, function: Node) -> Node:
    slopes = gradient(function, model.x)
    loadings = model.loadings([dot(column, slopes) for column in model.columns])
    return dot(loadings, loadings)


def _at_the_end(model: Dynamics, grid: TimeGrid, functions: Sequence[Node], state: Sequence[Node]) -> list[Node]:
    return substitute(functions, [TIME, *model.x], [grid.end, *state])


def _ends(start: Node, end: Node, spread: Node) -> tuple[Node, Node]:
    reach = sqrt((end - start) * (end - start) + spread)
    return 0.5 * (start + end - reach), 0.5 * (start + end + reach)


def _bridged(model: Dynamics, grid: TimeGrid, of: Node, moved: list[Node], draw: Node) -> tuple[Node, Node]:
    """``draw`` is the step times −2·log of a uniform, which is the sum of two normal draws' squares."""
    if of.op == "abs":
        low, high = _bridged(model, grid, of.args[0], moved, draw)
        return maximum(maximum(low, -high), 0), maximum(high, -low)
    (end,), variance = _at_the_end(model, grid, [of], moved), variance_rate(model, of)
    low, high = _ends(of, end, variance * draw)
    if of.op != "x" or model.start[of.index] < 0:
        return low, high
    row = [column[of.index] for column in model.columns]
    if has_only(row, of, 1) and variance is not ZERO:  # a geometric entry is a bridge in its logarithm
        logs = _ends(ZERO, log(end / of), variance / (of * of) * draw)
        low, high = (select(0, of * end, of * exp(new), old) for new, old in zip(logs, (low, high), strict=True))
    elif has_only(row, of, 0.5, positive=True) and variance is not ZERO:  # a square root's noise cannot pass zero
        low = maximum(low, minimum(minimum(of, end), 0))
    return low, high


def extremes(
    model: Dynamics, grid: TimeGrid, of: Node, moved: list[Node], jumped: list[Node], draws: list[Node]
) -> list[Node]:
    """The least and the greatest value in the step."""
    (last,) = _at_the_end(model, grid, [of], jumped)
    low, high = _bridged(model, grid, of, moved, dot(draws, draws) * grid.dt)
    return [low, high] if jumped is moved else [minimum(low, last), maximum(high, last)]


class Exit(NamedTuple):
    """Of one step from a live state."""

    survival: Node  # the chance that the path stayed inside, given the step's ends
    rebates: list[Node]  # their mean, with the chance of leaving in it
    share: Node  # of the step, that a path which left had lived on average


def _on_the_boundary(model: Dynamics, grid: TimeGrid, boundary: Node, end: Node, moved: list[Node]) -> list[Node]:
    """The likely time and place of a crossing: along the step, and then by Newton's method onto the boundary."""
    share = finite(boundary / (boundary + apply("abs", end)))
    when, where = TIME + share * grid.dt, [x + share * (new - x) for x, new in zip(model.x, moved, strict=True)]
    gap, *slopes = substitute([boundary, *gradient(boundary, model.x)], [TIME, *model.x], [when, *where])
    length = finite(gap / dot(slopes, slopes))
    return [when, *(x - length * slope for x, slope in zip(where, slopes, strict=True))]


def geometric_entry(model: Dynamics, boundary: Node) -> tuple[Node, Node] | None:
    """If the boundary is a level of one positive entry whose noise is a multiple of itself: that, and the slope."""
    if len(read := inputs([boundary], "x")) != 1:
        return None
    (i,) = read
    x, (slope,) = model.x[i], gradient(boundary, [model.x[i]])
    is_geometric = model.start[i] > 0 and has_only([column[i] for column in model.columns], x, 1)
    return (x, slope) if is_geometric and slope.value and has_only([boundary], x, 0, 1) else None


def _mills_ratio(x: Node) -> Node:
    near = minimum(x, _FAR)
    inverse = 1 / (x * x)
    series = (1 + inverse * (-1 + inverse * (3 - 15 * inverse))) / x
    return select(
        x, _FAR, math.sqrt(math.pi / 2) * apply("erfc", near * math.sqrt(0.5)) * exp(0.5 * near * near), series
    )


def _crossing(
    model: Dynamics, dt: Node, boundary: Node, end: Node, moved: list[Node], is_sharpened: bool
) -> tuple[Node, Node]:
    """Its chance and its mean time, as a share of the step, given the boundary's values at the step's ends."""
    # A boundary may also jump past the path at the step's start. A maximum would pass for a model's rare branch.
    gaps, variance = [select(boundary, 0, 0, boundary), end], variance_rate(model, boundary)
    if is_sharpened and (found := geometric_entry(model, boundary)):
        x, slope = found
        sizes = [slope * select(place, _TINY, _TINY, place) for place in (x, moved[x.index])]
        ratios = [1 - gap / size for gap, size in zip(gaps, sizes, strict=True)]  # of the level to x
        sign, variance = -slope / apply("abs", slope), variance / sizes[0] / sizes[0]
        gaps = [sign * log(select(ratio, _TINY, _TINY, ratio)) for ratio in ratios]
    spread = variance * dt + _TINY
    chance = exp(maximum(-2 * (gaps[0] * select(gaps[1], 0, 0, gaps[1])) / spread, _LOWEST_EXPONENT))
    if not is_sharpened:
        return chance, literal(0.5)
    start, finish = (apply("abs", gap) / sqrt(spread) for gap in gaps)
    return chance, start * _mills_ratio(start + finish)


def leaving(
    model: Dynamics,
    grid: TimeGrid,
    inside: list[Node],
    rebates: list[Node],
    moved: list[Node],
    jumped: list[Node],
    is_sharpened: bool,
) -> Exit:
    """Each boundary is taken for flat, and for crossed independently of the others. Both errors fall like the step."""
    ends = _at_the_end(model, grid, inside, moved)
    if any(node.op in _PARTIAL for node in walk(inside)):  # where it is undefined, the path is outside
        ends = [tainted(finite(end), moved) for end in ends]
    crossings = [_crossing(model, grid.dt, *pair, moved, is_sharpened) for pair in zip(inside, ends, strict=True)]
    chances, times = ([each[n] for each in crossings] for n in (0, 1))
    share = dot(chances, times) / total(chances) if is_sharpened and len(inside) > 1 else times[0]
    survival = math.prod((1 - chance for chance in chances), start=ONE)

    paid = substitute(rebates, [TIME], [TIME + share * grid.dt])
    if inputs(rebates, "x"):  # each boundary pays in proportion to its chance
        places = (_on_the_boundary(model, grid, *pair, moved) for pair in zip(inside, ends, strict=True))
        each = [substitute(rebates, [TIME, *model.x], place) for place in places]
        shares = [chance / total(chances) for chance in chances]
        paid = [dot(shares, values) for values in zip(*each, strict=True)]
    paid = [(1 - survival) * rebate for rebate in paid]
    if jumped is not moved:  # a jump out pays where it lands
        stays = math.prod((select(0, end, 1, 0) for end in _at_the_end(model, grid, inside, jumped)), start=ONE)
        landed = _at_the_end(model, grid, rebates, jumped)
        paid = [so_far + survival * select(0, stays, 0, rebate) for so_far, rebate in zip(paid, landed, strict=True)]
        if is_sharpened:  # a jump comes at any time of the step
            share = 0.5 + finite((share - 0.5) * (1 - survival) / (1 - survival * stays))
        survival = survival * stays
    return Exit(survival, paid, share)
