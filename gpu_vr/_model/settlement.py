"""What one step does to a contract: how its memory changes, what it pays, and its chance of surviving a barrier."""

from typing import NamedTuple

from gpu_vr._floats import TINY
from gpu_vr._model import bridge
from gpu_vr._model.bridge import StepEnds
from gpu_vr._model.real_exit import real_exit
from gpu_vr._model.terms import Terms
from gpu_vr._tracing.decisions import holds
from gpu_vr._tracing.graph import (
    ONE,
    TIME,
    ZERO,
    Node,
    inputs,
    literal,
    maximum,
    minimum,
    select,
    substitute,
    where,
)

DEAD = TINY  # a chance of survival below which a path has left the barrier


class Settlement(NamedTuple):
    """One step of a contract. Each payment is weighted by the chance of living to it, but not discounted."""

    next_state: list[Node]  # the model's entries, and then the memory
    survival: Node  # the chance of staying inside the barrier
    paid_at_start: list[Node]
    paid_on_exit: list[Node]
    paid_at_end: list[Node]
    before_impulse: list[Node]  # the model's entries at the step's end, where rates are read for the trapezoidal rule
    exit_time: Node = literal(0.5)  # its mean as a share of the step, for a path that leaves


def _on_a_date(
    terms: Terms, step: StepEnds, is_date: Node, t: Node, x: list[Node], memory: list[Node]
) -> tuple[list[Node], list[Node]]:
    """The cashflows, and the memory after them. Where the flag is off, nothing is paid and the memory stays."""
    arguments = [TIME, *step.model.x, *terms.memory.entries[: len(memory)]]
    results = substitute([*terms.cashflow, *terms.memory.update], arguments, [t, *x, *memory])
    cashflows = results[: len(terms.cashflow)]
    updated = results[len(terms.cashflow) :]
    return (
        [where(is_date, cashflow, 0) for cashflow in cashflows],
        [where(is_date, new, old) for new, old in zip(updated, memory, strict=True)],
    )


def _with_extremes(terms: Terms, step: StepEnds, watched: Node, memory: list[Node], draws: list[Node]) -> list[Node]:
    """The low and the high after the step. One that the payoff does not read is not kept up."""
    low, high = memory
    low_in_step, high_in_step = bridge.extremes(step, watched, draws)
    low_entry, high_entry = terms.memory.entries[:2]
    read = inputs(terms.payoff, "x")
    if low_entry.index in read:
        low = minimum(low, low_in_step)
    if high_entry.index in read:
        high = maximum(high, high_in_step)
    return [low, high]


def settle(terms: Terms, step: StepEnds, draws_for_extremes: list[Node], reduces_bias: bool) -> Settlement:
    """The contract's part of a step whose ends are given. For ``reduces_bias``, see ``Problem``."""
    model = step.model
    grid = step.grid
    nothing = [ZERO] * len(terms.payoff)
    if terms.is_plain:
        return Settlement(step.last, ONE, nothing, nothing, nothing, step.after_jumps)

    is_first = grid.first_step
    if terms.inside and not model.random_start and not holds(terms.starts_inside(model, model.x0)):
        rebates = [where(is_first, rebate, 0) for rebate in terms.rebate]
        return Settlement([*model.x, *terms.memory.entries], ZERO, rebates, nothing, nothing, model.x, exit_time=ZERO)

    # A memory that begins as a function of x is set anew in the first step, so that a derivative in x0 sees it.
    kept = [
        where(is_first, start, entry) if start.value is None else entry
        for start, entry in zip(terms.memory.start, terms.memory.entries, strict=True)
    ]
    memory = kept[: len(kept) - len(terms.lots)]
    paid_at_start = nothing
    if 0 in terms.memory.dates:
        is_due = is_first * terms.starts_inside(model, model.x) if model.random_start else is_first
        paid_at_start, memory = _on_a_date(terms, step, is_due, ZERO, model.x, memory)
    paid_at_end = nothing
    later_dates = terms.memory.dates[terms.memory.dates > 0]
    if later_dates.size:
        paid_at_end, memory = _on_a_date(terms, step, grid.ends_on(later_dates), grid.next, step.last, memory)
    if terms.memory.watched is not None:
        memory = _with_extremes(terms, step, terms.memory.watched, memory, draws_for_extremes)
    if not terms.inside:
        return Settlement([*step.last, *memory], ONE, paid_at_start, nothing, paid_at_end, step.after_jumps)

    lots = kept[len(memory) :]
    if lots:
        by_diffusion, lots = real_exit(step, terms.inside, terms.rebate, lots, reduces_bias)
    else:
        by_diffusion = bridge.mean_exit(step, terms.inside, terms.rebate, reduces_bias)
    survival, rebates, exit_time = bridge.with_moves_out(step, terms.inside, terms.rebate, by_diffusion, reduces_bias)

    def while_alive(state: list[Node]) -> list[Node]:
        """A path that has left counts for nothing. It stays where it was, since the model may be undefined outside."""
        return [select(survival, DEAD, old, new) for old, new in zip(model.x, state, strict=True)]

    x = while_alive(step.last)
    before_impulse = while_alive(step.after_jumps) if model.impulses else x
    paid_at_end = [select(0, survival, survival * paid, 0) for paid in paid_at_end]
    return Settlement([*x, *memory, *lots], survival, paid_at_start, rebates, paid_at_end, before_impulse, exit_time)
