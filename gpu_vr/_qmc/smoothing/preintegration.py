"""Preintegration: integrate out the first Sobol dimension's draw z, which crosses the payoff's kink or jump.

What is left is smooth in the other draws. See Liu and Owen, "Pre-integration via active subspaces", and Bayer, Ben
Hammouda and Tempone on numerical smoothing. Beside the plain path, the state keeps how each entry depends on z, in one
of the forms of ``forms.py``. A contract's flag is kept as the interval of z on which it is set, so a barrier on any
number of dates takes two numbers.

With F the path's plain value, and S(z) the sum of the pieces that its payments are split into, the integrand is

    ∫ S(z)·φ(z) dz + (F − S(z)).

S does not depend on the z that was drawn. So the mean is F's however poor a curve is, and whatever roots were missed:
those only add variance.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._qmc.smoothing.along_draw import AlongDraw, Form, Piece, as_flag, slopes_of_noise, with_simple_comparisons
from gpu_vr._qmc.smoothing.forms import Curve, Exponential, Line, Smooth, as_kind, common_kind, with_parts
from gpu_vr._qmc.smoothing.integrand import Direction, Integrand
from gpu_vr._qmc.smoothing.intervals import Flag, Interval
from gpu_vr._qmc.smoothing.leading_draws import likelihood_ratio, log_ratio_coefficients
from gpu_vr._tracing.graph import ONE, ZERO, Node, apply, entry, literal, parameter, select, series, total, walk
from gpu_vr._tracing.schedule import of_time_alone, tabulate
from gpu_vr._tracing.variables import bound
from gpu_vr.host.sobol import Tilt

Kept = Smooth | Flag

# The integrated draw only corrects a curve, which is poorest in the tails. So it is spread wider.
INTEGRATED_TILT = Tilt(np.zeros(1), np.full(1, math.sqrt(2)))


class _State:
    """The entries that follow the plain path's, and their steps."""

    def __init__(self, chain: Chain) -> None:
        self.first = len(chain.path_start)
        self.start: list[Node] = []
        self.steps: dict[Node, Node] = {}
        self.has_exact_flags = True

    def new_entry(self, start: Node) -> Node:
        self.start.append(start)
        node = entry("x", self.first + len(self.steps))
        self.steps[node] = node
        return node

    def kept(self, like: Kept, plain: Node, start: Node) -> Kept:
        """A form of this kind in new entries, which begins as a constant. A rate that is a series needs no entry."""
        if isinstance(like, Node):
            return plain
        if isinstance(like, Flag):
            return Flag(Interval(*map(self.new_entry, Interval())), like.is_inverted)
        if isinstance(like, Exponential):
            rate = like.rate if like.rate.op == "series" else self.new_entry(ZERO)
            return Exponential(self.new_entry(start), rate)
        begun = as_kind(start, type(like))
        assert not isinstance(begun, Node)
        return with_parts(like, [self.new_entry(part) for part in begun.parts])

    def set_step(self, kept: Kept, following: Kept) -> None:
        if isinstance(kept, Flag):
            assert isinstance(following, Flag)
            still_as_at_start = ~following if kept.is_inverted is ONE else following
            self.has_exact_flags &= still_as_at_start.is_one_interval
            self.steps.update(zip(kept.interval, still_as_at_start.main_part(), strict=True))
        elif not isinstance(kept, Node):
            following = as_kind(following, type(kept))
            assert not isinstance(following, Node)
            self.steps.update(pair for pair in zip(kept.parts, following.parts, strict=True) if pair[0] in self.steps)

    def summed(self, terms: Sequence[Node]) -> Node:
        """A new entry that adds up these terms of each step, or zero if there are none."""
        if not terms:
            return ZERO
        so_far = self.new_entry(ZERO)
        self.steps[so_far] = so_far + total(terms)
        return so_far


def _growth(rate: Node, next_rate: Node, chain: Chain) -> np.ndarray | None:
    """What a rate gains in each step, if that is the same on every path."""
    if rate is ZERO or next_rate is rate:
        gain = next_rate if rate is ZERO else ZERO
    elif next_rate.op == "add" and rate in next_rate.args:
        gain = next_rate.args[1] if next_rate.args[0] is rate else next_rate.args[0]
    else:
        return None
    if gain.value is not None:
        return np.full(chain.steps, gain.value)
    return tabulate([gain], chain.grid.times)[:-1, 0] if gain in of_time_alone(walk([gain])) else None


def _kind_to_keep(kept: Kept, following: Form, chain: Chain) -> Kept:
    """A form of the kind that an entry must be kept in, if a step takes it from the one to the other.

    That is ``kept`` itself if its kind will do. A flag that proves to be none starts again as a constant.
    """
    if isinstance(kept, Flag):
        return kept if as_flag(following) else ZERO
    assert isinstance(following, Smooth | Flag)
    kind = common_kind(kept, following)
    if kind is not Exponential:
        return kept if isinstance(kept, kind) else as_kind(ZERO, kind)
    following = as_kind(following, kind)
    assert isinstance(following, Exponential)
    if following.offset is not ZERO:
        return as_kind(ZERO, Curve)
    if isinstance(kept, Exponential):
        stays_a_series = kept.rate.op != "series" or _growth(kept.rate, following.rate, chain) is not None
        return kept if stays_a_series else Exponential(ZERO, ZERO)
    growth = _growth(ZERO, following.rate, chain)
    return Exponential(ZERO, ZERO if growth is None else series(np.append(0, growth.cumsum())))


def _at_the_end(kept: Kept) -> Kept:
    if isinstance(kept, Exponential) and kept.rate.op == "series":
        return Exponential(kept.scale, parameter(kept.rate.data[-1]))
    return kept


def flags_in_memory(chain: Chain) -> dict[int, Flag]:
    """The entries that may be truth values, each as the flag that it starts as."""
    model = chain.problem.model
    memory = chain.problem.terms.memory
    flags = {}
    for i, (start, update) in enumerate(zip(memory.start, memory.update, strict=False), model.dimension):
        if start.value in (0, 1) and any(node.op in ("lt", "le") for node in walk([update])):
            flags[i] = Flag(Interval(), ZERO if start.value else ONE)
    return flags


def _moved_noise(graphs: Sequence[Node], chain: Chain, direction: Direction, z: Node) -> dict[Node, Kept]:
    """The step's noise as lines in z, whose intercepts are what it would be if z had been zero."""
    is_even = np.ptp(direction.weights) == 0
    weight = parameter(direction.weights[0]) if is_even else chain.grid.per_step(direction.weights)
    lines: dict[Node, Kept] = {}
    for noise, slope in slopes_of_noise(graphs, direction.axis.tolist()).items():
        lines[noise] = noise if slope is ZERO else Line(noise - weight * slope * z, weight * slope)
    return lines


def preintegrated(chain: Chain, direction: Direction, z: Node, swept: Collection[Node] = ()) -> Integrand:
    """``z`` must be drawn with ``INTEGRATED_TILT``. The ``swept`` variables are kept, and the others are numbers."""
    weight = likelihood_ratio([z], [literal(each) for each in log_ratio_coefficients(INTEGRATED_TILT)])
    plain = Integrand.plain(chain)
    discount = chain.discount(chain.path_state)
    entries = chain.x if discount is ONE else [*chain.x, discount]
    rewards = [discount * reward for reward in chain.reward]
    graphs = with_simple_comparisons(bound([*plain.next_state[: len(entries)], *rewards], swept))
    next_entries = graphs[: len(entries)]
    noise = _moved_noise(graphs, chain, direction, z)

    # Each entry's kind is raised until a step keeps it.
    kinds: list[Kept] = [ZERO] * len(entries)
    for i, flag in flags_in_memory(chain).items():
        kinds[i] = flag
    while True:
        state = _State(chain)
        kept = [state.kept(*each) for each in zip(kinds, entries, plain.start, strict=False)]
        step = AlongDraw(noise | dict(zip(entries, kept, strict=True)))
        step.smooth(next_entries[: chain.problem.model.dimension])
        flags = [i for i, form in enumerate(kept) if isinstance(form, Flag)]
        following = dict(zip(flags, step.split([next_entries[i] for i in flags]), strict=True))
        reward_pieces = [step.pieces(reward) for reward in graphs[len(entries) :]]
        others = [i for i in range(len(entries)) if i not in following]
        following |= zip(others, step.smooth([next_entries[i] for i in others]), strict=True)
        kinds = [_kind_to_keep(form, following[i], chain) for i, form in enumerate(kept)]
        if kinds == kept:
            break
    for i, form in enumerate(kept):
        next_form = as_flag(following[i]) if isinstance(form, Flag) else following[i]
        assert isinstance(next_form, Smooth | Flag)
        state.set_step(form, next_form)

    at_the_end = AlongDraw(dict(zip(entries, map(_at_the_end, kept), strict=True)))
    paid = [discount * payoff for payoff in chain.payoff] + chain.problem.martingales
    payoffs = with_simple_comparisons(bound(paid, swept))
    reward_pieces += [[]] * len(chain.problem.martingales)
    values = []
    are_exact = []
    for value, on_the_way, payoff in zip(plain.values, reward_pieces, payoffs, strict=True):
        last = at_the_end.pieces(payoff)
        are_exact.append(state.has_exact_flags and all(piece.has_exact_ends for piece in on_the_way + last))
        integral = state.summed([piece.integral() for piece in on_the_way]) + total(map(Piece.integral, last))
        at_z = state.summed([piece.at(z) for piece in on_the_way]) + total(piece.at(z) for piece in last)
        # A curve may have left the model's domain at an outer node. The path then goes without.
        values.append(select(apply("abs", integral), math.inf, integral + weight * (value - at_z), weight * value))
    next_state = plain.next_state + list(state.steps.values())
    return Integrand(plain.start + state.start, next_state, values, ~np.array(are_exact[: chain.outputs]))
