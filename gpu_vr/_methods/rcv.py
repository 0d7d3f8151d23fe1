"""RCV, from Belomestny, Häfner, Nagapetyan and Urusov, "Variance reduction for discretised diffusions via
regression"."""

import math

from gpu_vr._bases import Basis
from gpu_vr._chain import Chain
from gpu_vr._graph import ONE
from gpu_vr._methods.method import Layout, Method, controlled, optional_bound
from gpu_vr._methods.training import Regression, Training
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

    def _order(self, chain: Chain) -> int | None:
        return self.order or (2 if chain.noise.kind == "normal" else None)

    def _check(self, chain: Chain) -> None:
        self._require_few_terms(chain, self._order(chain))

    def _blocks(self, chain: Chain) -> int:
        return 1 + chain.noise.term_count(self._order(chain))

    def _row_cost(self, layout: Layout) -> float:
        return super()._row_cost(layout) + 0.1 * layout.outputs * layout.output_stride

    def _train(self, training: Training) -> None:
        chain, features = training.chain, training.features
        values, terms = chain.back(training.carried(chain.outputs)), [ONE, *chain.noise.terms(self._order(chain))]
        fit = Regression(training, features.nodes, [value * term for value in values for term in terms])
        step_back = training.mapping(values)
        for step, state, carry in training.backwards():
            if step < chain.steps:
                fit.solve(step, state, carry, training.coefficients(step).reshape(features.cells, -1, len(features)))
                step_back.apply(step, state, carry, out=carry)

    def _program(self, chain: Chain, layout: Layout) -> Program:
        features, terms = layout.features, chain.noise.terms(self._order(chain))
        limit = (self.truncation or math.inf) * math.sqrt(chain.dt)
        return controlled(chain, layout, layout.position(features, 1), terms, features.nodes, limit=limit)
