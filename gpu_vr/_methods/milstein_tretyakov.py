"""From Milstein and Tretyakov, "Practical variance reduction via regression for simulating diffusions"."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._bases.basis import Basis
from gpu_vr._chain.chain import Chain
from gpu_vr._chain.program import build_program
from gpu_vr._greeks.malliavin import Weight
from gpu_vr._methods import importance
from gpu_vr._methods.layout import Layout
from gpu_vr._methods.method import MAX_SECOND_ORDER_TERMS, Algorithm, Method
from gpu_vr._methods.regression import Regression
from gpu_vr._methods.training import Training
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.calculus import gradient, partial, tangent
from gpu_vr._tracing.graph import ZERO, Node, apply, dot, entries, substitute, symbols
from gpu_vr.host.paths import Program

_SECOND_ORDER_NOISES = 8  # the second-order term costs a derivative per pair of noises
_JUST_UNDER_HALF = 0.499  # so that a tie goes to the later fit, however it is rounded


class _Recursion(NamedTuple):
    """What the training paths carry backwards: its start beyond the payoff, its step, and the responses it gives."""

    last: list[Node]
    earlier: list[Node]
    responses: list[list[Node]]  # per output: the value, and then its gradient


class MilsteinTretyakov(Method):
    """Fit u(t, x) by regressing each path's whole future on the basis, and use it to control or to steer test paths.

    ``gradient`` says where ∇u comes from: ``"basis"`` differentiates the fit (section 3.2), while ``"pathwise"`` (3.3)
    and ``"malliavin"`` (3.4) regress it on the basis too. ``mode`` is ``"control"``, ``"importance"`` or ``"both"``.
    Steered paths go to each of the payoff's regions, and some stay plain. Their weights are the exact likelihood ratio
    against that mixture, so they add no bias and are at most 22.

    A fit is made every ``refit_every`` steps from time ``start`` on; before that there is no control. ``steps`` gives
    training a coarser grid than the test paths have. ``order=2`` keeps the second-order terms of (4.14) and (4.28),
    which is the default up to 8 noises.
    """

    _options = ("gradient", "mode", "refit_every", "start", "steps", "order")

    def __init__(
        self,
        basis: Basis,
        *,
        paths: int,
        gradient: str = "basis",
        mode: str = "control",
        refit_every: int = 1,
        start: float = 0.0,
        steps: int | Sequence[float] | None = None,
        order: int | None = None,
    ) -> None:
        super().__init__(basis, paths, order)
        if order not in (None, 1, 2):
            raise ValueError(f"MilsteinTretyakov's order must be 1 or 2, not {order}")
        self.gradient = _checks.choice("gradient", gradient, ("basis", "pathwise", "malliavin"))
        self.mode = _checks.choice("mode", mode, ("control", "importance", "both"))
        self.refit_every = _checks.count("refit_every", refit_every)
        self.start = _checks.real("start", start, 0)
        self.steps = None if steps is None else np.asarray(_checks.steps("steps", steps)).tolist()

    def _algorithm(self, chain: Chain) -> Algorithm:
        return _WholeFuture(self, chain)


class _WholeFuture(Algorithm[MilsteinTretyakov]):
    def check(self) -> None:
        if self.method.start >= self.chain.problem.model.T:
            raise ValueError(
                f"start is a time, and must come before T = {self.chain.problem.model.T:g}, not {self.method.start:g}"
            )
        if self.method.order == 2:
            self.require_few_terms(2, MAX_SECOND_ORDER_TERMS)
        if self.method.gradient == "malliavin":
            Weight(self.chain)

    def blocks(self) -> int:
        return 1 if self.method.gradient == "basis" else 1 + len(self.chain.x)

    def extra(self) -> int:
        return (
            0 if self.method.mode == "control" else importance.table_entries(self.chain.outputs, self.chain.noise.count)
        )

    def steers(self) -> bool:
        return self.method.mode != "control"

    def training_chain(self) -> Chain:
        if self.method.steps is None:
            return self.chain
        steps = _checks.steps("steps", self.method.steps)
        return self.chain.on_grid(TimeGrid.of(steps, self.chain.grid.T, "MilsteinTretyakov's steps"))

    def _recursion(self, chain: Chain) -> _Recursion:
        """Gradients go backwards along each path as adjoints: d numbers each, where the paper's matrix Φ has d²."""
        n, outputs = len(chain.x), chain.outputs
        values = entries("x", outputs, n)
        if self.method.gradient == "basis":
            return _Recursion([], chain.back(values), [[value] for value in values])
        adjoints = [entries("x", n, n + outputs + output * n) for output in range(outputs)]

        def pull_back(later_values: list[Node]) -> list[Node]:
            moved = [(1 + apply("frozen", chain.decay)) * dot(adjoint, chain.following) for adjoint in adjoints]
            return [s for a, b in zip(chain.back(later_values), moved, strict=True) for s in gradient(a + b, chain.x)]

        if self.method.gradient == "pathwise":
            last = [slope for payoff in chain.payoff for slope in gradient(payoff, chain.x)]
            responses = [[value, *adjoint] for value, adjoint in zip(values, adjoints, strict=True)]
            return _Recursion(last, chain.back(values) + pull_back(values), responses)

        # The payoff's part gets the mean of the weights of all later steps. The running part stays pathwise.
        paid, weights = entries("x", outputs, n + outputs * (1 + n)), entries("x", n, n + outputs * (2 + n))
        left, direction = chain.grid.per_step(np.arange(chain.steps, 0.0, -1)), symbols(n)
        own = gradient(Weight(chain)(direction), direction)
        later = gradient(dot(weights, chain.following) + left * chain.log_factor, chain.x)
        return _Recursion(
            [*[ZERO] * (outputs * n), *chain.payoff, *[ZERO] * n],
            chain.back(values)
            + pull_back([value - part for value, part in zip(values, paid, strict=True)])
            + [(1 + chain.decay) * part for part in paid]
            + [a + b for a, b in zip(own, later, strict=True)],
            [
                [value, *(slope + part * weight / left for slope, weight in zip(adjoint, weights, strict=True))]
                for value, part, adjoint in zip(values, paid, adjoints, strict=True)
            ],
        )

    def _fitted_steps(self, chain: Chain) -> range:
        """From the last one down. There is no Malliavin weight at T, and step 0's fit has no gradient of its own."""
        last = chain.steps - 1 if self.method.gradient == "malliavin" else chain.steps
        first = min(last, max(1, round(chain.grid.position(self.method.start))))
        return range(last, first - 1, -self.method.refit_every)

    def train(self, training: Training) -> None:
        chain, features, fitted = training.chain, training.features, self._fitted_steps(training.chain)
        recursion = self._recursion(chain)
        fit = Regression(training, features.sets, [node for output in recursion.responses for node in output])
        step_back = training.mapping(recursion.earlier)
        for step, state, carry in training.backwards(recursion.last):
            if step < chain.steps:
                step_back.apply(step, state, carry, out=carry)
            if step in fitted:
                fit.solve(step, state, carry, training.coefficients(step).reshape(features.cells, -1, len(features)))
            if step == fitted[-1]:
                break

    def table(self, training: Training, layout: Layout) -> np.ndarray:
        """Each test step gets the fit that is nearest to its end."""
        chain = self.chain
        fitted = self._fitted_steps(training.chain)
        starts, ends = chain.grid.times, np.append(chain.grid.times[1:], chain.grid.T)
        fits_back = (fitted[0] - training.chain.grid.position(ends)) / self.method.refit_every
        nearest = np.floor(fits_back + _JUST_UNDER_HALF).clip(0, len(fitted) - 1).astype(int)
        table = super().table(training, layout)[np.array(fitted)[nearest]]
        table[starts < self.method.start - 1e-6 * chain.grid.dts.min(), layout.offset :] = 0
        if self.method.mode != "control":
            with_control = self.method.mode == "both"
            importance.tune(training, chain, layout, lambda n: self.program(layout, n), table, with_control)
        return table

    def _expansion(self, layout: Layout) -> tuple[list[Node], list[Node], list[Node]]:
        """The Taylor terms in the noise, at zero noise, of the fitted value from this step on, for each output.

        Those of first and second order have mean zero. Taking the next step's fit at the step's noiseless end point
        accounts for (4.28)'s term in h^(3/2).
        """
        chain = self.chain
        xi, along = chain.noise.xi, symbols(len(chain.noise.xi))
        features = layout.features.at(chain.following)
        values = chain.back(layout.fit(features))
        if self.method.gradient == "basis":
            first = tangent(values, xi, along)
        else:
            moves = tangent(chain.following, xi, along)
            slopes = zip(*(layout.fit(features, 1 + i) for i in range(len(chain.x))), strict=True)
            first = [(1 + chain.decay) * dot(slope, moves) for slope in slopes]
        second = [ZERO] * chain.outputs
        order = self.method.order or (2 if len(xi) <= _SECOND_ORDER_NOISES else 1)
        if order == 2 and self.method.mode != "importance":
            second = chain.noise.second_order([partial(first, direction) for direction in along])
        terms = substitute(values + first, xi + along, [ZERO] * len(xi) + xi)
        return terms[: chain.outputs], terms[chain.outputs :], second

    def program_for(self, layout: Layout, table: np.ndarray) -> Program:
        return self.program(layout, importance.regions_in(table, layout) if self.steers() else 0)

    def program(self, layout: Layout, regions: int = 0) -> Program:
        chain = self.chain
        state, (levels, first, second) = chain.state, self._expansion(layout)
        discount, values = chain.discount(state), chain.value(state)
        increments = [discount * (a + b) for a, b in zip(first, second, strict=True)]
        levels = [so_far + discount * level for so_far, level in zip(chain.accrued(state), levels, strict=True)]
        sums, initial = entries("x", chain.outputs, len(state)), [*chain.initial, *[0.0] * chain.outputs]
        if self.method.mode == "control":
            following = chain.advance(state) + [a + b for a, b in zip(sums, increments, strict=True)]
            return build_program(chain, initial, following, [a - b for a, b in zip(values, sums, strict=True)] + values)

        mixture = importance.Mixture(chain, layout, regions, len(initial))
        factors = list(mixture.steering.factors)
        slopes = gradient(discount * dot(factors, first), chain.noise.xi[: chain.noise.count])
        guided, share = mixture.guide(dot(factors, levels), slopes)
        noise, xi, (ticket, *likelihoods) = mixture.step(guided)
        weight, next_weight = mixture.weight(mixture.likelihoods), mixture.weight(likelihoods)
        following = chain.advance(state, xi=xi) + sums
        if self.method.mode == "both":
            # Under the mixture, next_weight * (level + increment) has the mean weight * level, whatever the fit.
            drawn = substitute(increments, chain.noise.xi, xi)
            controls = [next_weight * (a + b) - weight * a for a, b in zip(levels, drawn, strict=True)]
            following[len(state) :] = [a + share * b for a, b in zip(sums, controls, strict=True)]
        results = [weight * value - control for value, control in zip(values, sums, strict=True)]
        results += [weight * value * value for value in values]
        return build_program(chain, initial + mixture.initial, [*following, ticket, *likelihoods], results, noise=noise)

    def plain_moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.method.mode == "control":
            return super().plain_moments(mean, variance)
        value, square = np.split(mean, 2)
        return value, np.maximum(square - value**2, 0)
