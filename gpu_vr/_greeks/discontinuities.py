"""Find where a path's value jumps or has a kink, and the step whose draws decide on which side a path falls.

A pathwise derivative misses a jump that moves with the parameter, and a second derivative also misses a kink.
``likelihood_ratio.py`` makes up for both by shifting those draws, so that the discontinuity is *held* in its place.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.pilot import Pilot
from gpu_vr._floats import TINY_IN_FLOAT64
from gpu_vr._greeks.system import Dependence, System
from gpu_vr._model.settlement import DEAD
from gpu_vr._tracing.calculus import have_slopes, slope_along_any
from gpu_vr._tracing.discontinuities import is_discontinuous, may_be_discontinuous
from gpu_vr._tracing.graph import (
    ONE,
    TIME,
    TYPICAL,
    ZERO,
    Node,
    Seam,
    apply,
    evaluate,
    inputs,
    lookup,
    minimum,
    search,
    substitute,
    total,
    walk,
)
from gpu_vr._tracing.lowering import Formulas
from gpu_vr._tracing.schedule import resampled

_JUMPS = ("lt", "le", "floor", "rint")
_KINKS = ("max", "min", "abs", "select")
_MOST_HELD = 48  # the likelihood ratio's cost grows as their square
_MOST_STEPS_BACK = 2  # in which the deciding draws are sought: a memory is one step behind x, and x one behind them
_TRIED_TIMES = (0.01, 0.26, 0.51, 0.76, 0.99)  # as shares of T, and off the round dates

# A discontinuity cannot be held on a path where the draws barely move it, which is measured against the pilot's other
# paths. Less noise than that would need weights too rare and too large to be seen.
_PATHS = 1024
_NO_NOISE = 1e-3  # of the 95% quantile
_NOISELESS_SHARE = 0.01  # of the paths, which are tolerated; their part of the derivative is missed


def jumps_in_x(roots: Sequence[Node], chain: Chain, pilot: Pilot) -> bool:
    """Whether any of these functions of t, x and the draws truly jumps as x moves. A comparison may be a mere kink."""
    if not may_be_discontinuous(roots):
        return False
    states = pilot.final_states[: len(chain.x), :_PATHS]
    draws = dict.fromkeys(chain.noise.all_draws, TYPICAL)
    shares = _TRIED_TIMES if TIME in walk(roots) else _TRIED_TIMES[:1]
    return any(is_discontinuous(roots, states, draws | {TIME: share * chain.grid.T}) for share in shares)


class Discontinuity(NamedTuple):
    """A jump in the value, or a kink, which is a jump in its derivative."""

    gap: Node  # zero on it
    active: np.ndarray  # a flag for each step, and one for the payoff
    is_jump: bool
    owner: str  # for messages
    gate: Node = ONE  # zero on paths where it does not matter
    is_inner: bool = False  # a kink in the gap of another one


class CannotHold(Exception):
    """A discontinuity moves with a parameter, and no likelihood ratio applies."""

    def __init__(self, discontinuity: Discontinuity, reason: str) -> None:
        self.discontinuity = discontinuity
        self.reason = reason


def _is_a_guard(node: Node) -> bool:
    """Whether it is one of the package's own thresholds. Those are literals, and users' numbers are not."""
    return node.op in _KINKS and any(arg.op == "literal" and arg is not ZERO for arg in node.args[:2])


def _active_arguments(node: Node, active: np.ndarray) -> list[tuple[Node, np.ndarray]]:
    """The arguments that count, each with the steps on which it does."""
    if node.op != "select":
        return [(arg, active) for arg in node.args]
    low, high, if_below, otherwise = node.args
    if low is ZERO and high.op == "series":  # a flag for each step, as for a contract's dates
        return [(if_below, active & (high.data > 0)), (otherwise, active & (high.data <= 0))]
    if _is_a_guard(node):
        return [(if_below, active), (otherwise, active)]
    return [(arg, active) for arg in node.args]


def _activity(roots: Sequence[Node], active: np.ndarray) -> dict[Node, np.ndarray]:
    """The steps on which each node counts, if the roots count on the ``active`` ones."""
    found = dict.fromkeys(roots, active)
    for node in reversed(walk(roots)):
        if node in found and node.value is None:
            for arg, flags in _active_arguments(node, found[node]):
                if flags.any():
                    found[arg] = found.get(arg, flags) | flags
    return found


def _gap(switch: Node) -> Node:
    """A smooth function that is zero wherever the switch changes sides."""
    argument = switch.args[0]
    if switch.op == "abs":
        return argument
    if switch.op == "floor":
        return apply("sin", np.pi * argument)
    if switch.op == "rint":
        return apply("cos", np.pi * argument)
    if switch.op != "search":
        return argument - switch.args[1]
    # A parabola between each two knots, and a line outside them all.
    knots = switch.data
    left_knots = np.append(knots[0], knots)
    inverse_widths = np.concatenate([[0], 1 / np.maximum(np.diff(knots), TINY_IN_FLOAT64), [0]])
    rows = np.column_stack([left_knots, inverse_widths]).ravel()
    row = 2 * search(argument, knots, Seam.SMOOTH)
    distance = argument - lookup(row, rows)
    return distance * (1 - distance * lookup(row, rows, 1))


def _switches(roots: Sequence[Node], active: np.ndarray, owner: str) -> Iterator[Discontinuity]:
    """Every operation under the roots that may make a jump or a kink."""
    activity = _activity(roots, active)
    seen: set[tuple[object, ...]] = set()
    for node in walk(roots):
        if node not in activity or node.value is not None:
            continue
        if node.op == "search" and node.index != Seam.SMOOTH:
            yield Discontinuity(_gap(node), activity[node], node.index == Seam.JUMP, owner)
        elif node.op in (*_JUMPS, *_KINKS) and not _is_a_guard(node):
            is_jump = node.op in _JUMPS
            comparison = (is_jump, *node.args[:2])
            if comparison not in seen:
                seen.add(comparison)
                yield Discontinuity(_gap(node), activity[node], is_jump, owner)


def _while_alive(next_value: Node) -> Node:
    """A path that has left a barrier stands still, but counts for nothing, so that case is dropped."""
    is_stopped_at_a_barrier = next_value.op == "select" and next_value.args[1].value == DEAD
    return next_value.args[3] if is_stopped_at_a_barrier else next_value


class Discontinuities:
    """Those of one chain. The pilot paths are asked only if one calls for them."""

    def __init__(self, chain: Chain, pilot: Pilot) -> None:
        self.chain = chain
        self.pilot = pilot
        self.system = System.of(chain)
        self.xi = chain.noise.xi
        self.next_x = [_while_alive(node) for node in chain.next_x]
        self.found = [each for each in self._scanned() if self._can_vary(each.gap)]

    def for_first_order(self, variables: set[Node]) -> list[Discontinuity]:
        """Those that first derivatives in these variables must hold."""
        return self._to_hold([each for each in self.found if each.is_jump], variables)

    def for_second_order(self, first: Node, second: Node, held: list[Discontinuity]) -> list[Discontinuity]:
        """Those that the derivative in ``second`` must hold, after that in ``first`` has held some.

        The first derivative jumps at each kink that ``first`` moves, by itself or through the draws that it shifts.
        """
        dependence = Dependence(self.system, {first})
        shifts_draws = any(dependence.depend([each.gap for each in held]))
        if shifts_draws and any(each.active[: self.chain.steps - 1].any() for each in held):  # before the last step
            dependence = Dependence(self.system, {first, *self.xi})
        moves = dependence.depend([each.gap for each in self.found])
        jumps_of_the_derivative = [
            each
            for each, is_moved in zip(self.found, moves, strict=True)
            if each.is_jump or is_moved or (shifts_draws and each.active[-1])
        ]
        return self._to_hold(jumps_of_the_derivative, {second})

    def _scanned(self) -> Iterator[Discontinuity]:
        chain = self.chain
        problem = chain.problem
        in_the_payoff = np.arange(chain.steps + 1) == chain.steps
        in_the_steps = ~in_the_payoff
        users_step = [node for node in problem.nodes() if node not in problem.payoff]
        if problem.scheme.name == "custom":
            users_step += chain.next_x
        yield from self._classified(list(_switches(chain.payoff, in_the_payoff, "the payoff")), chain.payoff)
        in_a_step = list(_switches(self.system.step, in_the_steps, "the model or the contract"))
        yield from self._classified(in_a_step, users_step)
        if chain.step.arrivals and problem.terms.inside:  # a jump may land on either side of a barrier
            has_jumped = minimum(total(each.happens for each in chain.step.arrivals), 1)
            for gap in substitute(problem.terms.inside, [TIME, *chain.x], [chain.grid.end, *self.next_x]):
                yield Discontinuity(gap, in_the_steps, True, "the barrier", gate=has_jumped)
        if problem.model.impulses:  # and so may an impulse
            on_dates = np.isin(np.arange(1, chain.steps + 2), chain.grid.nearest(problem.model.dates))
            for gap in substitute(problem.terms.inside, [TIME, *chain.x], [chain.grid.end, *self.next_x]):
                yield Discontinuity(gap, on_dates, True, "the barrier")

    def _classified(self, switches: list[Discontinuity], functions: list[Node]) -> list[Discontinuity]:
        """Comparisons in x are mere kinks if the user's functions are continuous, as np.where(x > k, x - k, 0) is."""

        def compares_x(each: Discontinuity) -> bool:
            return each.is_jump and bool(inputs([each.gap], "x"))

        if not any(map(compares_x, switches)):
            return switches
        # The pilot's memory may hide a contract's jumps, as a flag that is off does, so those are taken on trust.
        terms = self.chain.problem.terms
        if may_be_discontinuous([*terms.memory.update, *terms.cashflow]):
            return switches
        if jumps_in_x(functions, self.chain, self.pilot):
            return switches
        return [each._replace(is_jump=False) if compares_x(each) else each for each in switches]

    def _can_vary(self, gap: Node) -> bool:
        """Whether a jump arrives does not count: the likelihood ratio for its rate covers that."""
        if not any(node.op in ("x", "xi", "t", "series") for node in walk([gap])):
            return False
        draws = inputs([gap], "xi")
        step = self.chain.step
        draws_for_sizes = inputs([*step.dated_draws, *(z for each in step.arrivals for z in each.z)], "xi")
        is_an_arrival = draws and min(draws) >= len(self.xi) and draws.isdisjoint(draws_for_sizes)
        return not is_an_arrival

    def _has_noise(self, gap: Node) -> bool:
        return have_slopes([gap], self.xi)[0]

    def _one_step_earlier(self, discontinuity: Discontinuity) -> Discontinuity:
        """Rewrite a function of the state at a step's start in terms of the last step that changed it."""
        chain = self.chain
        dates = chain.problem.terms.dates
        steps = np.flatnonzero(discontinuity.active)
        earlier = steps - 1
        reads_only_memory = min(inputs([discontinuity.gap], "x")) >= chain.problem.model.dimension
        if len(dates) and reads_only_memory:  # that changes only in the steps that end on dates
            dated_steps = np.append(-1, np.maximum(chain.grid.nearest(dates) - 1, 0))
            latest = dated_steps[np.searchsorted(dated_steps, steps) - 1]
            reads_time = any(node.op in ("t", "series") for node in walk([discontinuity.gap]))
            if not reads_time or len(set(latest)) == len(latest):
                earlier = latest

        exists = earlier >= 0
        active = np.zeros(chain.steps + 1, bool)
        active[earlier[exists]] = True
        rows = np.arange(chain.steps + 1)  # whose time each step's gap reads
        rows[earlier[exists]] = steps[exists]
        (gap,) = substitute(resampled([discontinuity.gap], chain.grid.times, rows), chain.x, self.next_x)
        return discontinuity._replace(gap=gap, active=active)

    def _is_often_noiseless(self, discontinuity: Discontinuity, dependence: Dependence) -> bool:
        """Whether on many paths it moves with the parameter, but not with the step's draws."""
        rng = np.random.default_rng(0)
        steps = rng.choice(np.flatnonzero(discontinuity.active), _PATHS)
        times = self.chain.grid.times[steps]
        snapshots = self.pilot.states_from_start
        states = snapshots[:, self.pilot.latest_snapshot(times), np.arange(_PATHS) % snapshots.shape[2]]

        gap = discontinuity.gap
        others = [leaf for leaf in dependence.leaves([gap]) if leaf.op != "xi"]
        slopes = [slope_along_any(gap, others), slope_along_any(gap, self.xi)]
        known = {TIME: times}
        for node in walk(slopes):
            if node.op == "series":
                known[node] = node.data[steps]
            elif node.op == "xi":
                known[node] = rng.standard_normal(_PATHS)
        motion, noise = np.abs(evaluate(slopes, states, known))
        is_noiseless = noise <= _NO_NOISE * np.quantile(np.nan_to_num(noise), 0.95)
        return bool(((motion > 0) & is_noiseless).mean() > _NOISELESS_SHARE)

    def _in_deciding_step(self, given: Discontinuity, dependence: Dependence) -> Discontinuity | None:
        """Rewrite it in terms of the draws that decide it. None if no draws do, and it does not matter."""
        found = given
        for _ in range(_MOST_STEPS_BACK):
            if inputs([found.gap], "x") and not inputs([found.gap], "xi"):
                found = self._one_step_earlier(found)
        if not found.active.any():
            return None
        has_noise = self._has_noise(found.gap)
        if not (has_noise or found.is_jump):
            is_random = inputs([found.gap], "xi") or Dependence(self.system, self.xi).depend([found.gap])[0]
            if not is_random:
                return None
        if self.chain.noise.kind != "normal":
            raise CannotHold(given, 'it needs a scheme with normal noise. Use "euler" or "auto"')
        if not has_noise or self._is_often_noiseless(found, dependence):
            raise CannotHold(given, "no Brownian motion moves paths across it in the step that decides it. Smooth it")
        return found

    def _to_hold(self, candidates: list[Discontinuity], variables: set[Node]) -> list[Discontinuity]:
        """To hold one of them, the draws must shift. Then every other one that the draws move must be held too."""
        gaps = [each.gap for each in candidates]
        if not any(Dependence(self.system, variables).depend(gaps)):
            return []
        dependence = Dependence(self.system, {*variables, *self.xi})
        held = []
        for each, is_moved in zip(candidates, dependence.depend(gaps), strict=True):
            decided = self._in_deciding_step(each, dependence) if is_moved else None
            if decided:
                held.append(decided)
        inner = [
            kink._replace(is_inner=True)
            for each in held
            for kink in _switches([each.gap], each.active, each.owner)
            if self._has_noise(kink.gap)
        ]

        formulas = Formulas()  # the gaps of nested maxima are often the same formula
        distinct: dict[object, Discontinuity] = {}
        for each in held + inner:
            distinct.setdefault((formulas.number(each.gap), each.active.tobytes()), each)
        if len(distinct) > _MOST_HELD:
            raise CannotHold(held[0], f"it is one of {len(distinct)}, and the limit is {_MOST_HELD}. Split the payoff")
        return list(distinct.values())
