"""RCV, from Belomestny, Häfner, Nagapetyan and Urusov, "Variance reduction for discretised diffusions via
regression"."""

import math

from gpu_vr._bases.basis import Basis
from gpu_vr._chain.chain import Chain
from gpu_vr._methods.backward_regression import FOLD_COST
from gpu_vr._methods.layout import Layout, controlled
from gpu_vr._methods.method import Algorithm, Method, optional_bound
from gpu_vr._methods.training import Training
from gpu_vr._tracing.graph import ONE, sqrt
from gpu_vr.host.paths import Program


class RCV(Method):
    """Regress the payoff times each of the noise's orthonormal polynomials on the basis, as the paper prints it.

    The responses are noisy, so this needs many paths and few steps; ``JointCV`` fits the same terms far better.
    ``order`` keeps terms up to that total degree: by default all for discrete noise, and 2 for normal noise.
    ``truncation`` is the paper's A: each fitted coefficient function is held within ±A·√dt.
    """

    _options = ("order", "truncation")

    def __init__(self, basis: Basis, *, paths: int, order: int | None = None, truncation: float | None = None) -> None:
        super().__init__(basis, paths, order)
        self.truncation = optional_bound(truncation)

    def _algorithm(self, chain: Chain) -> Algorithm:
        return _DirectRegression(self, chain)


class _DirectRegression(Algorithm[RCV]):
    def _order(self) -> int | None:
        return self.method.order or (2 if self.chain.noise.kind == "normal" else None)

    def check(self) -> None:
        self.require_few_terms(self._order())

    def blocks(self) -> int:
        return 1 + self.chain.noise.term_count(self._order())

    def row_cost(self, layout: Layout) -> float:
        return super().row_cost(layout) + 2 * FOLD_COST * layout.outputs * layout.output_stride

    def train(self, training: Training) -> None:
        chain = training.chain
        features = training.features
        values = chain.back(training.carried(chain.outputs))
        terms = [ONE, *chain.noise.terms(self._order())]
        fit = training.regression(features.sets, [value * term for value in values for term in terms])
        step_back = training.mapping(values)
        for step, state, carry in training.backwards():
            if step < chain.steps:
                fit.solve(step, state, carry, training.coefficients(step).reshape(features.cells, -1, len(features)))
                step_back.apply(step, state, carry, out=carry)

    def program(self, layout: Layout) -> Program:
        features = layout.features
        terms = self.chain.noise.terms(self._order())
        sets = features.sets
        if self.method.truncation:  # the kernel has one limit for all steps, so it gets the fit over the step's root
            root_dt = sqrt(self.chain.grid.dt)
            terms = [term * root_dt for term in terms]
            sets = [[node * (1 / root_dt) for node in nodes] for nodes in sets]
        limit = self.method.truncation or math.inf
        return controlled(self.chain, layout, layout.position(features, 1), terms, sets, limit)
