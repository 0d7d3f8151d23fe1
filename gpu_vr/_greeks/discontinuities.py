"""Find the borders across which a path's value jumps, or its derivative does, and the step whose draws decide each."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._greeks.system import Motion, System
from gpu_vr._model.terms import DEAD
from gpu_vr._tracing.calculus import have_slopes, slope_along_any
from gpu_vr._tracing.discontinuities import is_discontinuous, may_be_discontinuous
from gpu_vr._tracing.graph import (
    ONE,
    TIME,
    ZERO,
    Node,
    Seam,
    apply,
    entries,
    evaluate,
    inputs,
    lookup,
    minimum,
    search,
    substitute,
    total,
    walk,
)
from gpu_vr._tracing.schedule import resampled
from gpu_vr.host.run import Run

_JUMPS, _KINKS = ("lt", "le", "floor", "rint"), ("max", "min", "abs", "select")
_MOST_BORDERS = 48  # the weight's cost grows as their square
_MOST_STEPS_BACK = 2
_PILOT_PATHS = 1024
_STUCK_SHARE = 0.01  # of the paths, on which a border may have no noise
_NO_NOISE, _LOUD = 1e-3, 0.95  # so little beside that quantile's would hide in paths too rare to be seen
_TYPICAL_DRAW = 0.7  # not zero, which would hide the diffusion
_TRIED_TIMES = (0.01, 0.26, 0.51, 0.76, 0.99)  # of T


class Border(NamedTuple):
    gap: Node  # zero on the border
    active: np.ndarray  # a flag for each step, and one for the payoff
    jumps: bool
    owner: str
    gate: Node = ONE  # zero on paths where it does not matter
    is_wall: bool = False  # a kink of another border's gap


class Stuck(Exception):
    """No estimator applies. The arguments are a border that moves, and why it cannot be held."""


def _is_a_guard(node: Node) -> bool:
    """The package's own thresholds are literals, and users' numbers are not."""
    return node.op in _KINKS and any(arg.op == "literal" and arg is not ZERO for arg in node.args[:2])


def _activity(roots: Sequence[Node], active: np.ndarray) -> dict[Node, np.ndarray]:
    """The steps on which each node counts. What happens on dates alone is under a choice by a series of flags."""
    found = dict.fromkeys(roots, active)
    for node in reversed(walk(roots)):
        if node in found and node.value is None:
            counts = [found[node]] * len(node.args)
            if node.op == "select" and node.args[0] is ZERO and node.args[1].op == "series":
                counts[2:] = found[node] & (node.args[1].data > 0), found[node] & (node.args[1].data <= 0)
            for arg, flags in list(zip(node.args, counts, strict=True))[
                2 * (node.op == "select" and _is_a_guard(node)) :
            ]:
                if flags.any():
                    found[arg] = found.get(arg, flags) | flags
    return found


def _gap(node: Node) -> Node:
    first = node.args[0]
    if node.op in ("floor", "rint"):
        return apply("sin" if node.op == "floor" else "cos", np.pi * first)
    if node.op == "search":  # a parabola between two knots, and a line outside them all
        knots, cell = node.data, 2 * search(first, node.data, Seam.SMOOTH)
        slopes = np.concatenate([[0], 1 / np.maximum(np.diff(knots), 1e-300), [0]])
        rows = np.column_stack([np.append(knots[0], knots), slopes]).ravel()
        distance = first - lookup(cell, rows)
        return distance * (1 - distance * lookup(cell, rows, 1))
    return first if node.op == "abs" else first - node.args[1]


def _switches(roots: Sequence[Node], active: np.ndarray, owner: str) -> Iterator[Border]:
    counted, seen = _activity(roots, active), set[tuple[Node, ...]]()
    for node in walk(roots):
        is_seam = node.op == "search" and node.index != Seam.SMOOTH
        if node in counted and node.value is None and (is_seam or node.op in (*_JUMPS, *_KINKS)):
            jumps = node.index == Seam.JUMP if is_seam else node.op in _JUMPS
            if not _is_a_guard(node) and (key := (ONE if jumps else ZERO, *node.args[:2])) not in seen:
                seen |= set() if is_seam else {key}
                yield Border(_gap(node), counted[node], jumps, owner)


class Borders:
    """Of one chain. Pilot paths run only if a border calls for them."""

    def __init__(self, run: Run, chain: Chain) -> None:
        self.chain, self.system, self.run, self.xi = chain, System.of(chain), run, chain.noise.xi
        # A path that has left a barrier stands still, but counts for nothing.
        self.following = [
            node.args[3] if node.op == "select" and node.args[1].value == DEAD else node for node in chain.following
        ]
        self.found = [border for border in self._scanned() if self._can_vary(border.gap)]

    @cached_property
    def last_states(self) -> np.ndarray:
        return self.chain.pilot(self.run, _PILOT_PATHS)

    @cached_property
    def _snapshots(self) -> tuple[np.ndarray, np.ndarray]:
        return self.chain.snapshots(self.run, _PILOT_PATHS)

    def _can_vary(self, gap: Node) -> bool:
        """Whether a jump arrives is left to the weight for its rate."""
        leaves = {node.op for node in walk([gap])}
        return not leaves.isdisjoint(("x", "xi", "t", "series")) and not self._is_an_arrival(gap)

    def _is_an_arrival(self, gap: Node) -> bool:
        draws, sizes = inputs([gap], "xi"), inputs([z for each in self.chain.step.arrivals for z in each.z], "xi")
        return bool(draws) and min(draws) >= len(self.xi) and draws.isdisjoint(sizes)

    def _is_continuous(self, roots: list[Node]) -> bool:
        others = dict.fromkeys(entries("xi", len(self.xi) + self.chain.noise.for_jumps), _TYPICAL_DRAW)
        times = _TRIED_TIMES if TIME in walk(roots) else _TRIED_TIMES[:1]
        T = self.chain.grid.T
        return not any(is_discontinuous(roots, self.last_states, others | {TIME: share * T}) for share in times)

    def _scanned(self) -> Iterator[Border]:
        """A comparison in x is only a kink if its function is continuous, as np.where(x > k, x - k, 0) is."""
        chain, problem = self.chain, self.chain.problem
        at_the_end = np.arange(chain.steps + 1) == chain.steps
        in_a_step = [node for node in problem.nodes() if node not in problem.payoff]
        in_a_step += chain.following if problem.scheme.name == "custom" else []
        # A pilot's memory may hide a contract's steps, as a flag that is off does.
        has_steps = may_be_discontinuous([*problem.terms.update, *problem.terms.cashflow])
        for roots, active, owner, own in (
            (chain.payoff, at_the_end, "the payoff", chain.payoff),
            (self.system.step, ~at_the_end, "the model or the contract", in_a_step),
        ):
            borders = list(_switches(roots, active, owner))
            may_be_kinks = [border.jumps and bool(inputs([border.gap], "x")) for border in borders]
            are_kinks = any(may_be_kinks) and not has_steps and self._is_continuous(own)
            for border, flag in zip(borders, may_be_kinks, strict=True):
                yield border._replace(jumps=False) if flag and are_kinks else border
        if chain.step.arrivals and problem.terms.inside:
            gate = minimum(total(each.happens for each in chain.step.arrivals), 1)
            for gap in substitute(problem.terms.inside, [TIME, *chain.x], [chain.grid.end, *self.following]):
                yield Border(gap, ~at_the_end, True, "the barrier", gate)

    def _has_noise(self, gap: Node) -> bool:
        return have_slopes([gap], self.xi)[0]

    def _earlier(self, border: Border) -> Border:
        """A function of the state at a step's start, in terms of the last step that changed it."""
        chain, terms, steps = self.chain, self.chain.problem.terms, np.flatnonzero(border.active)
        before = steps - 1
        if len(terms.dates) and min(inputs([border.gap], "x")) >= chain.problem.model.dimension:
            dated = np.append(-1, np.maximum(np.rint(chain.grid.position(terms.dates)).astype(int) - 1, 0))
            latest = dated[np.searchsorted(dated, steps) - 1]
            is_timeless = not any(node.op in ("t", "series") for node in walk([border.gap]))
            before = latest if is_timeless or len(set(latest)) == len(latest) else before
        rows, active = np.arange(chain.steps + 1), np.zeros(chain.steps + 1, bool)
        rows[before[before >= 0]], active[before[before >= 0]] = steps[before >= 0], True
        (gap,) = substitute(resampled([border.gap], chain.grid.times, rows), chain.x, self.following)
        return border._replace(gap=gap, active=active)

    def _is_often_stuck(self, border: Border, motion: Motion) -> bool:
        """Whether there are paths on which the border moves, and the step's draws cannot follow it."""
        (kept, states), rng, chain = self._snapshots, np.random.default_rng(0), self.chain
        rows = rng.choice(np.flatnonzero(border.active), _PILOT_PATHS)
        states = states[np.searchsorted(kept, rows, side="right") - 1, :, np.arange(_PILOT_PATHS)].T
        leaves = [leaf for leaf in motion.leaves([border.gap]) if leaf.op != "xi"]
        slopes = [slope_along_any(border.gap, some) for some in (leaves, self.xi)]
        others = {node: node.data[rows] for node in walk(slopes) if node.op == "series"} | {
            TIME: chain.grid.times[rows]
        }
        others |= {draw: rng.standard_normal(len(rows)) for draw in walk(slopes) if draw.op == "xi"}
        moving, noise = evaluate(slopes, states, others)
        is_quiet = np.abs(noise) <= _NO_NOISE * np.quantile(np.nan_to_num(np.abs(noise)), _LOUD)
        return bool(((np.abs(moving) > 0) & is_quiet).mean() > _STUCK_SHARE)

    def _decided(self, border: Border, motion: Motion) -> Border | None:
        """In terms of the draws that decide it, or None if none do and it does not matter."""
        given = border
        for _ in range(_MOST_STEPS_BACK):
            if not self._has_noise(border.gap) and inputs([border.gap], "x") and not inputs([border.gap], "xi"):
                border = self._earlier(border)
        if not border.active.any():
            return None
        if not self._has_noise(border.gap):
            is_random = Motion(self.system, self.xi).moves([border.gap])[0] or inputs([border.gap], "xi")
            if not (border.jumps or is_random):
                return None
        if self.chain.noise.kind != "normal":
            raise Stuck(given, 'it needs a scheme with normal noise. Use "euler" or "auto"')
        if not self._has_noise(border.gap) or self._is_often_stuck(border, motion):
            raise Stuck(given, "no Brownian motion moves paths across it in the step that decides it. Smooth it")
        return border

    def _held(self, borders: list[Border], sources: set[Node]) -> list[Border]:
        """To hold one border, the draws must move. Then every other one that they reach must be held too."""
        if not any(Motion(self.system, sources).moves([border.gap for border in borders])):
            return []
        motion = Motion(self.system, {*sources, *self.xi})
        flags = motion.moves([border.gap for border in borders])
        held = [
            each
            for border, flag in zip(borders, flags, strict=True)
            if flag and (each := self._decided(border, motion))
        ]
        walls = [
            wall._replace(is_wall=True)
            for border in held
            for wall in _switches([border.gap], border.active, border.owner)
            if self._has_noise(wall.gap)
        ]
        distinct: dict[object, Border] = {}
        for border in held + walls:
            distinct.setdefault((self._formula(border.gap), border.active.tobytes()), border)
        if len(distinct) > _MOST_BORDERS:
            raise Stuck(held[0], f"it is one of {len(distinct)}, and the limit is {_MOST_BORDERS}. Split the payoff")
        return list(distinct.values())

    def _formula(self, gap: Node) -> int:
        """Equal for gaps that are the same formula, as those of nested maxima often are."""
        numbers: dict[Node, int] = {}
        for node in walk([gap]):
            parts = (node.op, node.index, id(node.data), *(numbers.get(arg) for arg in node.args))
            numbers[node] = hash(parts) if node.args and node.value is None else id(node)
        return numbers[gap]

    def for_first_order(self, variables: set[Node]) -> list[Border]:
        return self._held([border for border in self.found if border.jumps], variables)

    def for_second_order(self, first: Node, second: Node, held: list[Border]) -> list[Border]:
        """The derivative in ``first`` jumps at each kink that this moves, by itself or through the ``held`` borders."""
        motion = Motion(self.system, {first})
        is_shaken = any(motion.moves([border.gap for border in held]))
        if is_shaken and any(border.active[: self.chain.steps - 1].any() for border in held):
            motion = Motion(self.system, {first, *self.xi})
        flags = motion.moves([border.gap for border in self.found])
        kept = [
            border
            for border, flag in zip(self.found, flags, strict=True)
            if flag or border.jumps or (is_shaken and border.active[-1])
        ]
        return self._held(kept, {second})
