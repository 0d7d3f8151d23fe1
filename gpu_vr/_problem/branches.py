"""Parts of a payoff that few paths reach: how much each could add, and roughly how often.

A node of the payoff's graph is *dormant* if nearly all pilot paths leave it in one state: a flag that is off, a maximum
that takes one side, a table's last cell. The pilot is then stretched about its middle until some points wake it. What
they change in the payoff is the branch's size, and the stretch that it took gives its chance.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from gpu_vr._problem.chain import Chain
from gpu_vr._problem.compensation import Compensation
from gpu_vr._problem.program import build_program
from gpu_vr._tracing.discontinuities import across_border
from gpu_vr._tracing.graph import TIME, Node, apply, evaluate, evaluate_all, inputs, parameter, substitute, walk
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

Values = dict[Node, Any]
Usual = Callable[[Values], Any]  # what a dormant node would be if it stayed as it is on the pilot


class Branch(NamedTuple):
    size: np.ndarray  # for each of the chain's outputs
    likely: float  # its chance if the tails are normal, or 0 if there is no telling
    possible: float  # its chance if they are exponential


def _usual(node: Node, values: Values) -> Usual | None:
    own = values[node]
    if node.op in ("max", "min"):
        for side in node.args:
            if np.count_nonzero(own != values[side]) < _FEW:
                return lambda other, side=side: other[side]  # type: ignore[misc]
    if node.op in _STEPS:
        low, high = np.sort(own)[[_FEW, -_FEW]]
        return lambda other: np.clip(other[node], low, high)
    middle = np.median(own[: 2 * _FEW + 1])
    departures = np.abs(own - middle)
    return (lambda _: middle) if np.count_nonzero(departures > _STIRS * departures.max()) < _FEW else None


def _stretched(states: np.ndarray) -> Callable[[float], np.ndarray]:
    """An entry that is positive, and more symmetric in its logarithm, is stretched in that."""

    def skew(values: np.ndarray) -> np.ndarray:
        centred = values - values.mean(axis=1, keepdims=True)
        return np.abs((centred**3).mean(axis=1) / centred.std(axis=1) ** 3)

    by_log = (skew(np.log(states)) < skew(states))[:, None]
    middle = np.median(states, axis=1, keepdims=True)
    return lambda by: np.where(by_log, middle * (states / middle) ** by, middle + by * (states - middle))


def _with_more_noise(run: Run, chain: Chain, by: float) -> np.ndarray:
    following = substitute(chain.following, chain.noise.xi, [parameter(by) * draw for draw in chain.noise.xi])
    program = build_program(chain, chain.start, following, chain.x, compensation=Compensation.NONE)
    return Sampler(program, run.dtype, run.seed, Purpose.PILOT.stream()).samples(run.device, _PATHS).astype(float)


def _random_entries(chain: Chain) -> set[int]:
    """The entries of the state that a draw can reach."""
    entries: set[int] = set()
    order = walk(chain.following)
    while True:
        random: set[Node] = set()
        for node in order:
            if node.op == "xi" or (node.op == "x" and node.index in entries) or not random.isdisjoint(node.args):
                random.add(node)
        if (reached := {i for i, node in enumerate(chain.following) if node in random}) == entries:
            return entries
        entries = reached


def random_outputs(chain: Chain) -> np.ndarray:
    """Flags for the outputs that a draw can reach."""
    entries = _random_entries(chain)
    parts = zip(chain.payoff, chain.running, strict=True)
    return np.array([bool(entries & inputs([*pair, chain.problem.rate], "x")) for pair in parts])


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

    def _woken(self, node: Node, usual: Usual, values: Values) -> np.ndarray:
        departures = np.nan_to_num(np.abs(values[node] - usual(values)), posinf=0)
        return np.flatnonzero(departures > _STIRS * departures.max())

    def _size(self, node: Node, usual: Usual, points: np.ndarray) -> np.ndarray:
        points = points[:, :_MOST_POINTS]
        asleep = {node: usual(evaluate_all([node], points, self.time))}
        change = evaluate(self.roots, points, self.time) - evaluate(self.roots, points, self.time | asleep)
        return np.nan_to_num(np.abs(change), posinf=0).mean(axis=1)

    def _of(self, node: Node, usual: Usual) -> Iterator[Branch]:
        woken = {by: self._woken(node, usual, self.values(by)) for by in _STRETCHES}
        if any(map(len, woken.values())):
            if (pattern := np.concatenate(list(woken.values())).tobytes()) in self.seen:
                return  # a multiple of a flag is the flag's branch
            self.seen.add(pattern)
        if max(map(len, woken.values())) < _WINDOW_SHARE * _PATHS and (window := self._window(node, usual)):
            yield window
        largest = 0.0
        for by, points in woken.items():
            if len(points) >= _ENOUGH_WOKEN:
                size, share = self._size(node, usual, self.cloud(by)[:, points]), min(len(points) / _PATHS, 0.5)
                if size.max() > _NEW_BRANCH * largest:
                    largest, normal = size.max(), NormalDist()
                    yield Branch(size, normal.cdf(by * normal.inv_cdf(share)), share**by)

    def _window(self, node: Node, usual: Usual) -> Branch | None:
        """A narrow region lies along the border of something that many paths cross."""
        for switch in [each for each in walk([node]) if each.op in _BORDERS and inputs([each], "x")][-_FEW:]:
            gap = switch.args[0] if switch.op == "abs" else switch.args[0] - switch.args[1]
            for by in (1.0, 2.0):
                if (sides := across_border(apply("lt", gap, 0), self.cloud(by), self.time)) is not None:
                    points = np.hstack(sides)
                    if len(inside := self._woken(node, usual, evaluate_all([node], points, self.time))):
                        size = self._size(node, usual, points[:, inside])
                        if size.max() > _STIRS * np.ptp(evaluate(self.roots, self.cloud(1.0), self.time)):
                            return Branch(size, 0.0, _FEW / _PATHS)
                    break
        return None


def rare_branches(run: Run, chain: Chain) -> list[Branch]:
    states = chain.pilot(run, _PATHS)
    if states.shape[1] < _PATHS // 2:  # the run will report the failed paths
        return []
    with np.errstate(all="ignore"):
        read = inputs([*chain.payoff, *chain.running], "x")
        still = {i for i in read if _usual(chain.x[i], {chain.x[i]: states[i]})}
        # No stretch moves an entry that is itself dormant, such as a count of rare events.
        by_noise = bool(still and still & _random_entries(chain))
        stretched = _stretched(states)

        @cache
        def cloud(by: float) -> np.ndarray:
            if by == 1:
                return states
            return _with_more_noise(run, chain, by) if by_noise else stretched(by)

        branches = list(_Search(chain.payoff, chain.grid.T, cloud).branches())
        if inputs(chain.running, "x"):
            earned = [rate * parameter(chain.grid.T) for rate in chain.running]
            for step in {chain.steps // 2, chain.steps - 1}:
                branches += _Search(earned, chain.grid.times[step], cloud).branches()
    return branches
