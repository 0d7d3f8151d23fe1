"""What a contract would pay if the state went where its drift points. ``SmoothMax`` smooths these expressions."""

from typing import NamedTuple

import numpy as np

from gpu_vr._bases.context import ROW_TIME, Context
from gpu_vr._floats import TINY
from gpu_vr._model.bridge import variance_rate
from gpu_vr._model.grid import DATE_ROUNDING
from gpu_vr._tracing.graph import (
    ONE,
    TIME,
    Node,
    Seam,
    apply,
    finite,
    lookup,
    maximum,
    minimum,
    parameter,
    search,
    sqrt,
    substitute,
)

_TIME_LEFT_AT_MATURITY = 0.25  # of the last step, so that no smoothing has a width of zero
_STEEPNESSES = (0.45, 0.9)  # of tanh, in standard deviations to the barrier; the chance of survival is near the second


class Projection(NamedTuple):
    """``expression`` is in x and the memory. ``places`` says where each entry of x is taken to be when it is paid."""

    expression: Node
    places: dict[Node, Node]
    variance_left: Node  # until then, as a share of that from 0 to T
    memory: tuple["Projection", ...] = ()  # where each entry of the memory is taken to go, if it does not stay


def share_left(context: Context, end: Node | None = None) -> Node:
    """The time from a row's to ``end``, by default T, as a share of T."""
    grid = context.chain.grid
    until = ONE if end is None else end * parameter(1 / grid.T)
    least = parameter(_TIME_LEFT_AT_MATURITY * grid.dts[-1] / grid.T)
    return maximum(until - ROW_TIME * parameter(1 / grid.T), 0) + least


def projections(context: Context, entry: int) -> list[Projection]:
    """Those of one entry of the payoff."""
    terms = context.problem.terms
    model = context.model
    memory = terms.memory
    payoff = terms.payoff[entry]
    at_maturity = dict(zip(model.x, context.forecast, strict=True))
    left = share_left(context)
    if memory.watched is not None:
        (watched,) = substitute([memory.watched], [TIME], [ROW_TIME])
        low, high = memory.entries
        (payoff,) = substitute([payoff], memory.entries, [minimum(low, watched), maximum(high, watched)])
    with_memory_as_it_is = Projection(payoff, at_maturity, left)
    dates = terms.dates[terms.dates > 0]
    if not dates.size:
        return [with_memory_as_it_is]

    dates_passed = search(ROW_TIME + parameter(DATE_ROUNDING * model.T), dates, Seam.JUMP)
    next_date = lookup(dates_passed, np.append(dates, model.T))
    dates_left = parameter(len(dates)) - dates_passed
    # Copies of x stand for it on the dates to come, so that they can be taken to another place than x at T.
    on_dates = [apply("frozen", x) for x in model.x]
    cashflow, *updated = substitute([terms.cashflow[entry], *memory.update], [TIME, *model.x], [next_date, *on_dates])
    final_memory = [
        old + dates_left * (new - old) if is_sum else new
        for old, new, is_sum in zip(memory.entries, updated, memory.is_sum, strict=True)
    ]

    result = []
    if any(memory.is_sum):
        (with_all_terms,) = substitute([payoff], memory.entries, final_memory)
        halfway = {copy: 0.5 * (x + at_maturity[x]) for copy, x in zip(on_dates, model.x, strict=True)}
        # What is left of a sum's variance falls as the cube of the time.
        result.append(Projection(with_all_terms, at_maturity | halfway, left * left * left))
    if cashflow.value is None or not all(memory.is_sum):
        # The next date's kinks sharpen as it nears, and the payoff's only as T does.
        staying = at_maturity | dict(zip(on_dates, model.x, strict=True))
        until_next_date = share_left(context, next_date)
        after_next_date = tuple(Projection(new, staying, until_next_date) for new in final_memory)
        result.append(Projection(payoff, at_maturity, left, after_next_date))
        result.append(Projection(cashflow, staying, until_next_date))
        result.append(with_memory_as_it_is)
    return result


def survival_factors(context: Context) -> list[Node]:
    """Functions like the chance of staying inside a barrier until T, from blunt to sharp."""
    model = context.model
    inside = context.problem.terms.inside
    if not inside:
        return []
    time_left = share_left(context) * parameter(model.T)
    distances = [boundary / sqrt(variance_rate(model, boundary) * time_left + TINY) for boundary in inside]
    distances = substitute(distances, [TIME], [ROW_TIME])
    factors = []
    for steepness in _STEEPNESSES:
        factor = ONE
        for distance in distances:
            factor = factor * apply("tanh", steepness * distance)
        factors.append(finite(factor))
    return factors
