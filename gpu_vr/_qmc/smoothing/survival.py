"""One-step survival: each step is drawn given that the contract lives through it, and its chance weights the path.

From Glasserman and Staum, "Conditioning on one-step survival for barrier option simulations". It needs a flag in the
contract's memory that starts set, and without which nothing more is paid. Along one axis of the step's draws, the flag
must stay set on an interval that has a closed form. What a step pays is integrated along that axis too, and so is the
payoff over the last step. Unlike preintegration, this never wastes a path on a corridor that few would stay in.
"""

from collections.abc import Sequence

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._qmc.smoothing.along_draw import AlongDraw, Piece, slopes_of_noise, with_simple_comparisons
from gpu_vr._qmc.smoothing.forms import Curve, Line, Smooth, horner, with_parts
from gpu_vr._qmc.smoothing.integrand import Integrand
from gpu_vr._qmc.smoothing.intervals import Flag, Interval, normal_cdf
from gpu_vr._qmc.smoothing.preintegration import flags_in_memory
from gpu_vr._tracing.graph import (
    ONE,
    ZERO,
    Node,
    dot,
    entry,
    literal,
    log,
    maximum,
    minimum,
    parameter,
    select,
    sqrt,
    substitute,
    tainted,
    total,
    walk,
)
from gpu_vr._tracing.powers import vanishes_at
from gpu_vr._tracing.variables import bound
from gpu_vr.kernels import quantile

_THINNEST_TAIL = 2.0**-32  # both tails together; the quantile's polynomials end there


def _normal_quantile(chance: Node) -> Node:
    """As the kernels have it; see ``kernels/quantile.py``."""
    tail = maximum(2 * minimum(chance, 1 - chance), _THINNEST_TAIL)
    w = -log(tail * (2 - tail))
    central, outer = (
        horner([literal(coefficient) for coefficient in piece.coefficients], argument - piece.middle)
        for piece, argument in zip(quantile.pieces(is_double=True), (w, sqrt(w)), strict=True)
    )
    return (2 * chance - 1) * select(w, quantile.TAIL, central, outer)


def _drawn_within(interval: Interval, z: Node) -> Node:
    """A normal draw, given that it lies in the interval. It rises with the free draw z."""
    sign, mirrored = interval.mirrored()
    drawn = sign * _normal_quantile(normal_cdf(mirrored.low) + normal_cdf(sign * z) * interval.chance())
    return minimum(maximum(drawn, interval.low), interval.high)


def knock_out_flag(chain: Chain) -> Node | None:
    """The entry of the memory whose loss ends all payments for good, if there is one."""
    for i, flag in flags_in_memory(chain).items():
        if flag.is_inverted is ZERO and vanishes_at([*chain.payoff, *chain.reward, chain.next_x[i]], chain.x[i], 0):
            return chain.x[i]
    return None


def _is_closed(payments: Sequence[list[Piece]]) -> bool:
    """Whether the pieces are exact. Nothing here corrects an approximation, as the plain path does elsewhere."""
    return all(piece.is_exact for pieces in payments for piece in pieces)


def with_one_step_survival(chain: Chain, axis: np.ndarray) -> Integrand | None:
    """None if the contract or the step does not allow it."""
    alive = knock_out_flag(chain)
    if alive is None or chain.problem.martingales:
        return None
    size = len(chain.x)
    graphs = with_simple_comparisons(substitute(bound([*chain.next_x, chain.decay, *chain.reward]), [alive], [ONE]))
    next_x = graphs[:size]
    xi = chain.noise.xi
    z = dot(map(parameter, axis[: len(xi)]), xi)
    slopes = slopes_of_noise(graphs, axis.tolist())
    step = AlongDraw({noise: noise if s is ZERO else Line(noise - s * z, s) for noise, s in slopes.items()})
    step.smooth(next_x[: chain.problem.model.dimension])
    (survives,) = step.split([next_x[alive.index]])
    rewards = [step.pieces(reward) for reward in graphs[size + 1 :]]
    next_x[alive.index] = ONE
    decay, *forms = step.smooth([graphs[size], *next_x])
    if not (isinstance(survives, Flag) and isinstance(decay, Node)):
        return None
    if not (survives.is_one_interval and _is_closed(rewards)):
        return None
    interval = survives.main_part()

    # The state is x, the weight, the rewards so far, and then what the payoff needs to know of the last step.
    within = _drawn_within(interval, z)
    moved = [noise + slope * (within - z) for noise, slope in slopes.items()]
    next_state = substitute(next_x, slopes, moved)
    start = list(chain.start)

    def new_entry(first: float, following: Node | None = None) -> Node:
        start.append(first)
        next_state.append(following or ZERO)
        return entry("x", len(start) - 1)

    weight = new_entry(1)
    discounted = weight + weight * decay
    next_state[weight.index] = discounted * interval.chance()
    accrued = [new_entry(0) for _ in rewards]
    for so_far, pieces in zip(accrued, rewards, strict=True):
        next_state[so_far.index] = so_far + weight * total(map(Piece.integral, pieces))

    last_weight = new_entry(0, discounted)
    last_forms: dict[Node, Smooth | Flag] = {alive: Flag(Interval(*(new_entry(0, end) for end in interval)))}
    payoffs = with_simple_comparisons(bound(chain.payoff))
    for x in walk(payoffs):
        if x.op == "x" and x is not alive:
            form = forms[x.index]
            if isinstance(form, Curve | Flag):
                return _without_last_step(chain, start[: last_weight.index], next_state[: last_weight.index])
            if not isinstance(form, Node):
                last_forms[x] = with_parts(form, [part if part is ZERO else new_entry(0, part) for part in form.parts])
    at_the_end = AlongDraw(last_forms)
    last = [at_the_end.pieces(payoff) for payoff in payoffs]
    if not _is_closed(last):
        return _without_last_step(chain, start[: last_weight.index], next_state[: last_weight.index])
    values = [
        so_far + last_weight * total(map(Piece.integral, pieces)) for so_far, pieces in zip(accrued, last, strict=True)
    ]
    return Integrand(list(map(parameter, start)), next_state, [tainted(values[0], chain.x), *values[1:]])


def _without_last_step(chain: Chain, start: list[float], next_state: list[Node]) -> Integrand:
    """The payoff is taken where the path ends."""
    weight, *accrued = (entry("x", i) for i in range(len(chain.x), len(start)))
    values = [so_far + weight * payoff for so_far, payoff in zip(accrued, chain.payoff, strict=True)]
    return Integrand(list(map(parameter, start)), next_state, [tainted(values[0], chain.x), *values[1:]])
