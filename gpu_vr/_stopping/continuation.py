"""Fit the value of going on, backwards in time, and follow the rule that it gives on fresh paths.

As in Longstaff and Schwartz's method, a step regresses what the rule goes on to earn. The design also has GradientCV's
hedges. What they explain is taken off each path's earnings, which quiets both the earlier regressions and the lower
bound. The hedges have mean zero, so the bound holds whatever the fit.
"""

import itertools
from typing import NamedTuple

import numpy as np

from gpu_vr._bases.basis import Basis, family_of
from gpu_vr._bases.features import MAX_FEATURES, frame
from gpu_vr._bases.pilot_statistics import Scene
from gpu_vr._bases.splines import Richness, Splines
from gpu_vr._chain.chain import Chain
from gpu_vr._chain.program import build_program
from gpu_vr._methods.gradient import hedges, jump_terms
from gpu_vr._methods.method import FOLD_COST
from gpu_vr._methods.training import advice_on_failure
from gpu_vr._stopping.problem import Stopping
from gpu_vr._tracing.calculus import gradient
from gpu_vr._tracing.graph import (
    ONE,
    TIME,
    Node,
    apply,
    dot,
    entries,
    entry,
    evaluate,
    finite,
    maximum,
    minimum,
    parameter,
    select,
    sqrt,
    substitute,
    tainted,
    total,
)
from gpu_vr.host.device import spans
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.groups import Groups
from gpu_vr.host.moments import SampleMoments
from gpu_vr.host.paths import Launcher, Program, replay_plan
from gpu_vr.host.regression import MAX_COLUMNS, LeastSquares
from gpu_vr.host.run import Purpose, Run

_RANKS = 6
_FEWEST_PATHS, _PATHS_PER_UNKNOWN = 1 << 13, 250
_ON_ONE_AXIS, _ON_SEVERAL = Richness(14, 0, 3.0, _FEWEST_PATHS), Richness(10, 50, 2.6, _FEWEST_PATHS)
_MOST_PATHS, _CHEAP_STEPS = 1 << 17, 400_000  # the second counts those of all paths
_USUAL_SHARE = 0.25  # of the paths, with a reward; where fewer have one, more are taken
_TRAINING_SHARE = 1 / 8  # of the test paths
_JUMPS_PER_UNKNOWN = 40
_LARGE, _BEYOND_THE_PILOT = 0.9, 2  # a quantile; times the largest payment seen
_RANK_TOLERANCE = 1e-6
_STEP_OVERHEAD, _LAUNCHES_A_STEP = 3e5, 5
_ENTRIES_AT_ONCE = 1 << 22  # of a design


class Rule(NamedTuple):
    """Graphs in t, the chain's x, and a row of the table."""

    reward: Node
    continuation: Node  # its fitted value
    stops: Node  # 1 or 0


class _Payments(NamedTuple):
    """What pilot paths can be paid."""

    has_gains: bool
    has_losses: bool
    size: float  # of the most that a path might get in all
    usual: float  # a large reward, but no extreme one
    share: float  # of the paths that ever have a reward

    @classmethod
    def of(cls, stopping: Stopping, scene: Scene) -> "_Payments":
        terms, cloud = stopping.problem.terms, scene.cloud
        nodes = [stopping.reward, *terms.cashflow, *terms.rebate]
        paid = np.nan_to_num(evaluate(nodes, cloud.states, {TIME: cloud.times[:, None]}), posinf=0, neginf=0)
        rewards, losses = np.abs(paid[0]), bool((paid < 0).any())
        return cls(
            has_gains=bool((paid > 0).any()) or not losses,
            has_losses=losses,
            size=float(np.abs(paid).max(axis=(1, 2)) @ [1, len(terms.dates), 1]),
            usual=float(np.quantile(rewards[rewards > 0], _LARGE)) if rewards.any() else 1.0,
            share=max(float(rewards.any(axis=0).mean()), 1 / rewards.shape[1]),
        )


class Continuation:
    """A row of the table has the frame, whether one may and must stop, the splines' numbers, and coefficients.

    Their first block fits the value, and the others the hedges.
    """

    def __init__(
        self, run: Run, stopping: Stopping, chain: Chain, own: Basis | None, paths: int | None, tested: int
    ) -> None:
        """Unless ``paths`` is given, it trains on as many as the basis, and a lower bound on ``tested``, call for."""
        self.run, self.stopping, self.chain = run, stopping, chain
        self.scene = Scene(run, chain, chain.forward(), advice_on_failure(chain.problem))
        self.payments = _Payments.of(stopping, self.scene)
        self._may, self._must = entries("table", 2, len(frame(len(chain.x))))
        self.functions, self._knots = self._built() if own is None else self._given(own)
        self.offset, count = self._must.index + 1 + self._knots.shape[1], len(self.functions)
        self.value_width = self.offset + count

        order = 2 if len(chain.noise.xi) == 1 and chain.noise.kind == "normal" else 1
        wanted = _PATHS_PER_UNKNOWN * count * (1 + order) * max(1, _USUAL_SHARE / self.payments.share)
        terms, rate = jump_terms(chain), chain.problem.model.highest_jump_rate * chain.grid.dts.min()
        wanted = max(
            wanted,
            _CHEAP_STEPS / chain.steps,
            _TRAINING_SHARE * tested,
            _JUMPS_PER_UNKNOWN * len(terms) / rate if rate else 0,
        )
        self.paths = paths or int(np.clip(wanted, _FEWEST_PATHS, _MOST_PATHS))
        # Few paths jump in a step, so those terms get only as many of the first functions as they can fit.
        few = self.functions[: int(self.paths * rate / _JUMPS_PER_UNKNOWN / max(len(terms), 1))]
        for_jumps = [term * node for term in terms for node in few]
        self.design = [*self.functions, *map(finite, hedges(chain, self.functions, order)), *for_jumps]
        if len(self.design) >= MAX_COLUMNS:
            raise ValueError(f"with its hedges, basis has {len(self.design):,} functions. Use a smaller one.")

        coefficients = iter(entries("table", len(self.design), self.offset))
        value, *fits = (
            dot(itertools.islice(coefficients, len(block)), block)
            for block in [self.functions] * (1 + order) + [few] * len(terms)
        )
        self.rule, self.hedge = (
            self._rule(value),
            self._hedge(fits[:order], list(zip(fits[order:], terms, strict=True))),
        )

    def _hedge(self, fits: list[Node], for_jumps: list[tuple[Node, Node]]) -> Node:
        """Where few training paths went, a fit can be wild. So no term may have more spread than the payments have.

        What is held back is each term's factor, a function of x alone, so the mean stays zero.
        """
        chain, xi, limit = self.chain, self.chain.noise.xi, parameter(self.payments.size)
        z = gradient(hedges(chain, fits[:1], 1)[0], xi)
        hedge = finite(minimum(limit / sqrt(dot(z, z)), 1) * dot(z, xi))
        bends = [(substitute(hedges(chain, [fit], 2)[1:], xi, [0])[0], 1 - xi[0] * xi[0]) for fit in fits[1:]]
        return hedge + total(
            finite(minimum(maximum(factor, -limit), limit)) * term for factor, term in bends + for_jumps
        )

    def _built(self) -> tuple[list[Node], np.ndarray]:
        terms = self.chain.problem.terms
        axes, beside = self.scene.read([self.stopping.reward, *terms.cashflow, *terms.update, *terms.inside], _RANKS)
        richness = _ON_ONE_AXIS if len(axes.leading) + len(axes.others) == 1 else _ON_SEVERAL
        splines = Splines(axes, richness, self._must.index + 1)
        numbers = splines.numbers(self.scene.on_the_cloud(splines.axes))
        return [*splines.functions, *beside], self.scene.cloud.at(self.chain.grid, numbers)

    def _given(self, basis: Basis) -> tuple[list[Node], np.ndarray]:
        features = family_of(basis).features(self.scene.setting)
        functions = list(dict.fromkeys([ONE, *features.sets[0]]))
        if features.cells > 1:
            if features.cells * len(functions) > MAX_FEATURES:
                raise ValueError(f"here all cells of {basis} may have {MAX_FEATURES:,} functions together. Use fewer.")
            functions = [
                apply("eq", features.cell, cell) * node for cell in range(features.cells) for node in functions
            ]
        return functions, np.empty((self.chain.steps + 1, 0))

    def _rule(self, fitted: Node) -> Rule:
        """The fit is held to the signs, and roughly to the sizes, that pilot paths can be paid."""
        reward, payments = self.stopping.reward, self.payments
        most = apply("abs", reward) + parameter(_BEYOND_THE_PILOT * payments.size)
        fitted = minimum(maximum(fitted, -most if payments.has_losses else 0), most if payments.has_gains else 0)
        # A tie goes on if nothing can be lost, and stops otherwise.
        is_better = select(reward, fitted, 0, 1) if payments.has_losses else select(fitted, reward, 1, 0)
        return Rule(reward, fitted, maximum(self._must, self._may * is_better))

    def worth(self) -> Node:
        """The fitted value on a date."""
        return select(0, self.rule.stops, self.rule.reward, self.rule.continuation)

    def blank(self) -> np.ndarray:
        """Time 0 is left out, since stopping then is decided on the host."""
        grid, rows = self.chain.grid, np.arange(self.chain.steps + 1)
        may = np.isin(rows, self.stopping.rows(grid)) & (rows > 0)
        coefficients = np.zeros((len(rows), len(self.design)))
        return np.column_stack([self.scene.frames(grid), may, rows == grid.steps, self._knots, coefficients])

    def _mapping(self, results: list[Node]) -> Program:
        return build_program(self.chain, [0.0] * (len(self.chain.x) + 1), [], results)

    def _programs(self) -> tuple[Program, Program, Program]:
        """The paths; a step's design and response; and what a path earns from that step on, less its hedges."""
        chain, rule = self.chain, self.rule
        (response,) = chain.back([entry("x", len(chain.x))])
        earned = tainted(select(0, rule.stops, rule.reward, response - self.hedge), chain.x)
        # Paths with huge rewards have huge noise, and would otherwise decide the fit.
        size = rule.reward * parameter(1 / self.payments.usual)
        weight = finite(1 / sqrt(1 + size * size))
        rows = [weight * column for column in (*self.design, response)]
        return chain.forward(), self._mapping(rows), self._mapping([earned])

    def _trained(self, programs: tuple[Program, ...], paths: int, cost: float) -> np.ndarray:
        run, steps, count = self.run, self.chain.steps, len(self.design)
        device = run.device_for("training", cost, launches=_LAUNCHES_A_STEP * steps)
        rows = max(_ENTRIES_AT_ONCE // count, 16 * count)
        numbers = paths * (np.prod(replay_plan(steps)) + 4) * len(self.chain.x) + 2 * min(rows, paths) * count
        device.require(8 * int(numbers), f"training on {paths:,} paths", "Lower training_paths.")
        table = device.upload(self.blank(), run.dtype)
        forward, designs, earnings = (
            Launcher(device, program, run.dtype, run.seed, Purpose.TRAIN.stream(), table) for program in programs
        )
        earned = device.xp.zeros((1, paths), run.dtype)
        run.progress.begin("training", steps + 1, "steps")
        for step, state in forward.backwards(paths):
            fit = LeastSquares(device, run.dtype, 1, count, 1)
            fit.tolerance, out = max(fit.tolerance, _RANK_TOLERANCE), table[step, self.offset :].reshape(1, 1, count)
            for first, last in spans(0, paths if step < steps else 0, rows):
                columns = designs.apply(step, state[:, first:last], earned[:, first:last], first)
                fit.add(columns[:count], columns[count:], Groups.even(1, last - first), out if last == paths else None)
            earned = earnings.apply(step, state, earned)
            if step == steps:
                SampleMoments.of(device, earned).check("training paths", advice_on_failure(self.chain.problem))
            run.progress.advance(1)
        return device.download(table)

    def train(self) -> tuple[np.ndarray, float]:
        """The table, and its modelled cost."""
        programs, paths, steps, count = self._programs(), self.paths, self.chain.steps, len(self.design)
        a_path = steps * (
            2 * programs[0].step_cost + sum(each.finish_cost for each in programs[1:]) + FOLD_COST * count**2
        )
        cost = paths * a_path + steps * _STEP_OVERHEAD
        table = self.run.remembered(
            ("stopping", programs, self.blank(), paths), lambda: self._trained(programs, paths, cost)
        )
        if len(bad := np.flatnonzero(~np.isfinite(table).all(axis=1))):
            raise NumericalError(
                f"the regression at step {bad[-1]} is not finite: the reward, the discount or a basis function is "
                "NaN or infinite on a training path. Guard it with np.maximum or np.where."
            )
        return table, cost

    def following_the_rule(self) -> Program:
        """A path's earnings less its hedges, and then without them."""
        chain, rule = self.chain, self.rule
        waits, earned, hedged = entries("x", 3, len(chain.state))
        discount, stops = chain.discount(chain.state), waits * rule.stops
        still_waits = waits - stops
        banked = earned + select(0, stops, chain.accrued(chain.state)[0] + discount * rule.reward, 0)
        following = [*chain.advance(chain.state), still_waits, banked, hedged + still_waits * discount * self.hedge]
        last = tainted(earned + select(0, waits, chain.accrued(chain.state)[0] + discount * rule.reward, 0), chain.x)
        return build_program(chain, [*chain.initial, 1, 0, 0], following, [last - hedged, last])
