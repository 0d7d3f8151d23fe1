"""What a contract would pay if the state went where its drift points: the expressions that ``SmoothMax`` smooths."""

from typing import NamedTuple

import numpy as np

from gpu_vr._bases.features import Setting
from gpu_vr._model.bridge import variance_rate
from gpu_vr._tracing.calculus import partial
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

_LAST_SHARE = 0.25  # of a step: the time taken to be left at maturity, so that no width is zero
_JUST_AFTER = 1e-6  # of T; a row's time may have been rounded to below its date
_STEEPNESSES = (0.45, 0.9)  # of tanh, in standard deviations to the barrier; the chance of survival is near the second


class Outlook(NamedTuple):
    """``expression`` is in x and the memory. ``places`` says where each x is taken to go by then."""

    expression: Node
    places: dict[Node, Node]
    variance_left: Node  # as a share of that at the start
    memory: tuple["Outlook", ...] = ()  # where each entry of the memory is taken to go, if it does not stay


def share_left(setting: Setting, end: Node | None = None) -> Node:
    grid = setting.chain.grid
    whole = ONE if end is None else end * parameter(1 / grid.T)
    return maximum(whole - setting.time * parameter(1 / grid.T), 0) + parameter(_LAST_SHARE * grid.dts[-1] / grid.T)


def outlooks(setting: Setting, entry: int) -> list[Outlook]:
    terms, model = setting.chain.problem.terms, setting.model
    payoff, at_maturity, left = (
        terms.payoff[entry],
        dict(zip(model.x, setting.forecast, strict=True)),
        share_left(setting),
    )
    if terms.has_extremes:
        (watched,), (low, high) = substitute([terms.watched], [TIME], [setting.time]), terms.memory
        (payoff,) = substitute([payoff], terms.memory, [minimum(low, watched), maximum(high, watched)])
    if not (dates := terms.dates[terms.dates > 0]).size:
        return [Outlook(payoff, at_maturity, left)]

    passed = search(setting.time + parameter(_JUST_AFTER * model.T), dates, Seam.JUMP)
    next_date, to_come = lookup(passed, np.append(dates, model.T)), parameter(len(dates)) - passed
    # Copies of x stand for it on the dates to come, so that they can be taken to another place than x at T.
    on_dates = [apply("frozen", x) for x in model.x]
    cashflow, *updated = substitute([terms.cashflow[entry], *terms.update], [TIME, *model.x], [next_date, *on_dates])
    is_sum = [partial([new], a)[0] is ONE for new, a in zip(terms.update, terms.memory, strict=True)]
    final = [
        a + to_come * (new - a) if adds else new for a, new, adds in zip(terms.memory, updated, is_sum, strict=True)
    ]
    (expected,) = substitute([payoff], terms.memory, final)
    halfway = at_maturity | {copy: 0.5 * (x + at_maturity[x]) for copy, x in zip(on_dates, model.x, strict=True)}
    # What is left of a sum's variance falls as the cube of the time.
    result = [Outlook(expected, halfway, left * left * left)] if any(is_sum) else []
    if cashflow.value is None or not all(is_sum):
        here, soon = at_maturity | dict(zip(on_dates, model.x, strict=True)), share_left(setting, next_date)
        # The next date's kinks sharpen as it nears, and the payoff's only as T does.
        after = tuple(Outlook(new, here, soon) for new in final)
        result += [Outlook(payoff, at_maturity, left, after), Outlook(cashflow, here, soon)]
        result.append(Outlook(payoff, at_maturity, left))
    return result


def survival_factors(setting: Setting) -> list[Node]:
    """Functions like the chance of staying inside a barrier until T, from blunt to sharp."""
    model, inside = setting.model, setting.chain.problem.terms.inside
    left = share_left(setting) * parameter(model.T)
    distances = [boundary / sqrt(variance_rate(model, boundary) * left + 1e-30) for boundary in inside]
    distances = substitute(distances, [TIME], [setting.time])
    factors = [ONE] * len(_STEEPNESSES) if inside else []
    for distance in distances:
        factors = [
            so_far * apply("tanh", steep * distance) for so_far, steep in zip(factors, _STEEPNESSES, strict=True)
        ]
    return list(map(finite, factors))
