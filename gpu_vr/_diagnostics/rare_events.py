"""Parts of a payoff that few paths reach: how much each could add, and roughly how often.

A node of the payoff's graph is *dormant* if nearly all pilot paths leave it in one state: a flag that is off, a maximum
that takes one side, a table's last cell. The pilot is then stretched about its middle until some points wake it. What
they change in the payoff is the branch's size, and the stretch that it took gives its chance.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.program import build_program
from gpu_vr._diagnostics.scales import reach_of
from gpu_vr._tracing.discontinuities import across_boundary
from gpu_vr._tracing.graph import (
    TIME,
    Node,
    apply,
    entries,
    evaluate,
    evaluate_all,
    inputs,
    maximum,
    minimum,
    parameter,
    substitute,
    walk,
)
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run

_PATHS = 4096
_FEW = 12  # pilot paths; a part that more of them reach shows in any run's variance
_ENOUGH_WOKEN = 3  # points, for a share that means something
_STRETCHES = (1.0, 1.25, 1.5, 2.0, 3.0, 4.0)  # the last takes the pilot's edge to 14 standard deviations
_STIRS = 1e-3  # of a node's largest departure from its usual value
_NEW_BRANCH = 10  # times the size so far; a kink's own growth with the stretch is slower
_WINDOW_SHARE = 0.01  # a tail takes more of the widest cloud than this, and a narrow window does not
_MOST_NODES, _MOST_POINTS = 256, 32  # each node costs an evaluation of the payoff on that many points
_STEPS = ("search", "floor", "rint")
_BORDERS = ("lt", "le", "abs", "max", "min")
_STEP_SWITCHES = ("lt", "le", "and", "max", "min", "exp", *_STEPS)
_STRAIGHT = ("x", "add", "sub", "mul", "div", "neg", "max", "min")
_STEP_PATHS, _MOST_TRIALS = 1024, 4
_ROUNDING = 1e-5  # of a value, in float32
_ONE_SIDED = 0.4  # away from half of some rough points

Values = dict[Node, Any]


class Branch(NamedTuple):
    size: np.ndarray  # for each of the chain's outputs
    likely: float  # its chance if the tails are normal, or 0 if there is no telling
    possible: float  # its chance if they are exponential


def _usual(node: Node, values: Values, few: int = _FEW) -> Node | None:
    """What a dormant node would be if it stayed as it is on nearly all paths, which are its values' last axis."""

    def is_rare(flags: np.ndarray) -> bool:
        return bool(np.count_nonzero(flags.any(axis=0)) < few)

    own = np.atleast_2d(values[node])
    if node.op in ("max", "min"):
        for side in node.args:
            if is_rare(own != values[side]):
                return side
    if node.op in _STEPS:
        low, high = np.sort(own.min(axis=0))[few], np.sort(own.max(axis=0))[-few]
        twin = Node(node.op, node.args, index=node.index, data=node.data)
        return minimum(maximum(twin, parameter(low)), parameter(high))
    middle = np.median(own[:, : 2 * _FEW + 1])
    departures = np.abs(own - middle)
    return parameter(middle) if is_rare(departures > _STIRS * departures.max()) else None


def _woken(node: Node, usual: Node, values: Values) -> np.ndarray:
    departures = np.nan_to_num(np.abs(values[node] - evaluate_all([usual], [], values)[usual]), posinf=0)
    return np.flatnonzero(departures > _STIRS * departures.max())


def _graded(found: Iterable[tuple[float, int, np.ndarray]]) -> Iterator[Branch]:
    """From each stretch, the count of points that it woke, and their size."""
    largest, normal = 0.0, NormalDist()
    for by, count, size in found:
        if size.max() > _NEW_BRANCH * largest:
            largest, share = size.max(), min(count / _PATHS, 0.5)
            yield Branch(size, normal.cdf(by * normal.inv_cdf(share)), share**by)


def _stretched(states: np.ndarray) -> Callable[[float], np.ndarray]:
    """An entry that is positive, and more symmetric in its logarithm, is stretched in that."""

    def skew(values: np.ndarray) -> np.ndarray:
        centred = values - values.mean(axis=1, keepdims=True)
        return np.abs((centred**3).mean(axis=1) / centred.std(axis=1) ** 3)

    by_log = (skew(np.log(states)) < skew(states))[:, None]
    middle = np.median(states, axis=1, keepdims=True)
    return lambda by: np.where(by_log, middle * (states / middle) ** by, middle + by * (states - middle))


def _random_entries(chain: Chain) -> set[int]:
    """The entries of the state that a draw can reach."""
    found: set[int] = set()
    order = walk(chain.following)
    while True:
        random: set[Node] = set()
        for node in order:
            if node.op == "xi" or (node.op == "x" and node.index in found) or not random.isdisjoint(node.args):
                random.add(node)
        if (reached := {i for i, node in enumerate(chain.following) if node in random}) == found:
            return found
        found = reached


def _among_greeks(chain: Chain, values: np.ndarray) -> np.ndarray:
    """Values for the prices, with zeros for their derivatives."""
    result = np.zeros(chain.outputs, values.dtype)
    result[chain.price_columns()] = values
    return result


def random_outputs(chain: Chain) -> np.ndarray:
    """Flags for the outputs that a draw can reach."""
    if chain.plain_chain:
        return _among_greeks(chain, random_outputs(chain.plain_chain))
    random = _random_entries(chain)
    parts = zip(chain.payoff, chain.reward, strict=True)
    return np.array([bool(random & inputs([*pair, chain.decay], "x")) for pair in parts])


class _Search:
    """The branches of ``roots`` at one time."""

    def __init__(self, roots: Sequence[Node], time: float, cloud: Callable[[float], np.ndarray]) -> None:
        self.roots, self.time, self.cloud = roots, {TIME: time}, cloud
        self.values = cache(lambda by: evaluate_all(roots, cloud(by), self.time))
        self.seen: set[bytes] = set()

    def branches(self) -> Iterator[Branch]:
        pilot = self.values(1.0)
        dormant = [(node, _usual(node, pilot)) for node in walk(self.roots) if np.ndim(pilot[node])]
        for node, usual in [(node, usual) for node, usual in dormant if usual][:_MOST_NODES]:
            yield from self._of(node, usual)

    def _size(self, node: Node, usual: Node, points: np.ndarray) -> np.ndarray:
        points = points[:, :_MOST_POINTS]
        asleep = {node: evaluate([usual], points, self.time)[0]}
        change = evaluate(self.roots, points, self.time) - evaluate(self.roots, points, self.time | asleep)
        return np.nan_to_num(np.abs(change), posinf=0).mean(axis=1)

    def _of(self, node: Node, usual: Node) -> Iterator[Branch]:
        woken = {by: _woken(node, usual, self.values(by)) for by in _STRETCHES}
        if any(map(len, woken.values())):
            if (pattern := np.concatenate(list(woken.values())).tobytes()) in self.seen:
                return  # a multiple of a flag is the flag's branch
            self.seen.add(pattern)
        if max(map(len, woken.values())) < _WINDOW_SHARE * _PATHS and (window := self._window(node, usual)):
            yield window
        enough = {by: points for by, points in woken.items() if len(points) >= _ENOUGH_WOKEN}
        yield from _graded((by, len(at), self._size(node, usual, self.cloud(by)[:, at])) for by, at in enough.items())

    def _window(self, node: Node, usual: Node) -> Branch | None:
        """A narrow region lies along the border of something that many paths cross."""
        for switch in [each for each in walk([node]) if each.op in _BORDERS and inputs([each], "x")][-_FEW:]:
            gap = switch.args[0] if switch.op == "abs" else switch.args[0] - switch.args[1]
            for by in (1.0, 2.0):
                if (sides := across_boundary(apply("lt", gap, 0), self.cloud(by), self.time)) is not None:
                    points = np.hstack(sides)
                    if len(inside := _woken(node, usual, evaluate_all([node], points, self.time))):
                        size = self._size(node, usual, points[:, inside])
                        if size.max() > _STIRS * np.ptp(evaluate(self.roots, self.cloud(1.0), self.time)):
                            return Branch(size, 0.0, _FEW / _PATHS)
                    break
        return None


def _changes_with_more_noise(
    run: Run, chain: Chain, asleep: dict[Node, Node]
) -> Iterator[tuple[float, int, np.ndarray]]:
    """Pairs of paths on the same enlarged draws, one of which never wakes these nodes of its step."""
    size, step = len(chain.state), chain.advance(chain.state)
    twin, frozen = entries("x", size, size), substitute(step, asleep, asleep.values())
    gaps = [a - b for a, b in zip(chain.value(chain.state), chain.value(twin), strict=True)]
    both = step + substitute(frozen, chain.state, twin)
    for by in _STRETCHES[:-1]:
        stretch = parameter(by)
        following = substitute(both, chain.noise.xi, [stretch * draw for draw in chain.noise.xi])
        program = build_program(chain, chain.initial * 2, following, gaps + chain.value(twin))
        changes, values = np.split(Sampler(program, run.dtype, run.seed, Purpose.PILOT.stream()).pilot(run, _PATHS), 2)
        changes = np.nan_to_num(np.abs(changes), posinf=0)
        woken = (changes > _ROUNDING * np.abs(values)).any(axis=0)
        if woken.sum() >= _ENOUGH_WOKEN:
            yield by, int(woken.sum()), changes[:, woken].mean(axis=1)


def _own_switches(chain: Chain) -> bool:
    """Whether the user's functions have any in a step. A square root's guard, and those of a scheme, do not count."""
    problem, model = chain.problem, chain.problem.model
    if problem.scheme.name == "custom" or chain.tangents:
        return True
    roots = [*model.drift, *(node for column in model.columns for node in column), problem.rate, *problem.terms.nodes()]
    order = walk(roots + ([model.jumps.rate, *model.jumps.size] if model.jumps else []))
    guards = {node.args[0] for node in order if node.op == "sqrt" and node.value is None}
    guarded = {guard.args[0] for guard in guards if guard.op == "max" and guard.value is None}
    switches = [node for node in order if node.op in _STEP_SWITCHES and inputs([node], "x")]
    return any(not (node.op == "max" and node.args[0] in guarded and node.args[1].value == 0) for node in switches)


def _in_the_step(run: Run, chain: Chain, widest: np.ndarray) -> Iterator[Branch]:
    """The branches of the drift, the diffusion and the discount, whose effect only paths can show."""
    roots = [*chain.following, chain.log_factor, *chain.cash]
    switches = [node for node in walk(roots) if node.op in _STEP_SWITCHES and inputs([node], "x")]
    if not (switches and (chain.problem.terms.inside or _own_switches(chain))):
        return
    steps, states = chain.snapshots(run, _STEP_PATHS)
    along = evaluate_all(switches, states.swapaxes(0, 1), {TIME: chain.grid.times[steps, None]})
    far = evaluate_all(switches, widest, {TIME: np.resize(chain.grid.times, widest.shape[1])})
    usuals = ((node, _usual(node, along, few=_FEW * _STEP_PATHS // _PATHS)) for node in switches)
    dormant = {node: usual for node, usual in usuals if usual and len(_woken(node, usual, far))}
    # Each trial compiles, so only the first few jumps get one of their own.
    alone = [node for node in dormant if node.op not in ("max", "min")][:_MOST_TRIALS]
    for nodes in [*([node] for node in alone), [node for node in dormant if node not in alone]]:
        if nodes:
            yield from _graded(_changes_with_more_noise(run, chain, {node: dormant[node] for node in nodes}))


def _rare_jumps(chain: Chain, states: np.ndarray) -> list[Branch]:
    """Jumps that few paths make are a branch whose chance is known. One at T gives its size."""
    model, rng = chain.problem.model, np.random.default_rng(0)
    if not (jumps := model.jumps):
        return []
    others = {TIME: rng.uniform(0, model.T, states.shape[1])} | {
        z: rng.standard_normal(states.shape[1]) for z in jumps.z
    }
    chance = float(np.nan_to_num(evaluate([jumps.rate], states, others)).mean()) * model.T
    values = [last + parameter(model.T) * rate for last, rate in zip(chain.payoff, chain.running, strict=True)]
    after = substitute(values, model.x, [x + size for x, size in zip(model.x, jumps.size, strict=True)])
    changes = np.nan_to_num(evaluate(after, states, others) - evaluate(values, states, others), posinf=0, neginf=0)
    return [Branch(np.sqrt((changes**2).mean(axis=1)), chance, chance)] if 0 < chance < _FEW / _PATHS else []


def may_have_rare_branches(chain: Chain, thoroughly: bool = False) -> bool:
    """A guess that takes no paths: whether a jump of the step, or any switch of the payoff, is one-sided.

    ``thoroughly`` also suspects any curve in the payoff, and any switch of the model's own.
    """
    chain = chain.base
    order = walk([*(chain.payoff if chain.tangents else chain.problem.asked_payoff), *chain.running])
    if thoroughly and (_own_switches(chain) or any(node.op not in _STRAIGHT for node in order if node.value is None)):
        return True
    switches = [node for node in order if node.op in (*_BORDERS, *_STEPS) and inputs([node], "x")]
    if any(node.op not in ("max", "min") for node in switches):
        return True
    if chain.step.arrivals or not chain.problem.terms.is_plain:
        return True
    if any(node.op in ("lt", "le") and inputs([node], "x") for node in walk([*chain.following, chain.log_factor])):
        return True
    if not switches:
        return False
    shares = (evaluate([apply("lt", *node.args) for node in switches], reach_of(chain).points) == 1).mean(axis=1)
    return bool((np.abs(shares - 0.5) > _ONE_SIDED).any()) or len(switches) > len(chain.payoff)


def rare_branches(run: Run, chain: Chain) -> list[Branch]:
    if chain.plain_chain:
        return [each._replace(size=_among_greeks(chain, each.size)) for each in rare_branches(run, chain.plain_chain)]
    states = chain.pilot(run, _PATHS)
    if states.shape[1] < _PATHS // 2:  # the run will report the failed paths
        return []
    with np.errstate(all="ignore"):
        stretched = _stretched(states)
        cloud = cache(lambda by: states if by == 1 else stretched(by))
        branches = list(_Search(chain.payoff, chain.grid.T, cloud).branches())
        if inputs(chain.running, "x"):
            earned = [rate * parameter(chain.grid.T) for rate in chain.running]
            for step in {chain.steps // 2, chain.steps - 1}:
                branches += _Search(earned, chain.grid.times[step], cloud).branches()
        return branches + _rare_jumps(chain, states) + list(_in_the_step(run, chain, cloud(_STRETCHES[-1])))
