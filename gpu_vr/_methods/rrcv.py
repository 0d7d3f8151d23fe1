"""Recursive RCV, from the same paper as RCV."""

import math

from gpu_vr._bases import Basis, Features
from gpu_vr._chain import Chain
from gpu_vr._graph import ONE, entries, finite, maximum, minimum, parameter, substitute
from gpu_vr._methods.method import Layout, Method, controlled, optional_bound
from gpu_vr._methods.training import Regression, Training
from gpu_vr.host.paths import Program

_MAX_OUTCOMES = 4096


class RRCV(Method):
    """Fit the value by one-step regressions. On test paths, sum it exactly over every outcome of the next step's noise.

    It needs discrete noise, and a test step costs as many steps as there are outcomes. ``order`` keeps noise terms up
    to that total degree, and ``truncation`` holds the fitted value within ± that bound.
    """

    _options = ("order", "truncation")

    def __init__(self, basis: Basis, *, paths: int, order: int | None = None, truncation: float | None = None) -> None:
        super().__init__(basis, paths, order)
        self.truncation = optional_bound(truncation)

    def _check(self, chain: Chain) -> None:
        self._require_discrete(chain, _MAX_OUTCOMES)

    def _blocks(self, chain: Chain) -> int:
        return 1

    def _layout(self, chain: Chain, features: Features) -> Layout:
        """The payoff joins the features, to stand for the value at the last step exactly."""
        extended = Features(
            [*features.nodes, *map(finite, chain.payoff)], features.cell, features.cells, features.dimension
        )
        return super()._layout(chain, extended)

    def _train(self, training: Training) -> None:
        chain, size = training.chain, len(training.features) - training.chain.outputs
        fit = Regression(training, training.features.nodes[:size], chain.back(training.carried(chain.outputs)))
        values = training.layout.fit(training.features)
        if self.truncation:
            values = [minimum(maximum(v, parameter(-self.truncation)), parameter(self.truncation)) for v in values]
        value = training.mapping(values)
        for step, state, carry in training.backwards():
            coefficients = training.coefficients(step)[:, :, 0]
            if step == chain.steps:
                training.set_frame(step, state)
                coefficients[:, :, size:] = training.device.xp.eye(chain.outputs)
            elif step:
                fit.solve(step, state, carry, coefficients[:, :, :size])
                value.apply(step, state, out=carry)

    def _program(self, chain: Chain, layout: Layout) -> Program:
        xi = chain.noise.xi
        factor, *reached = substitute([ONE + chain.decay, *chain.following], xi, entries("extra", len(xi)))
        features = layout.features.at(reached, layout.width)  # the next step's fit, in the next row
        return controlled(
            chain,
            layout,
            layout.position(features, 0) + layout.width,
            [factor * chain.noise.outcome_weight(self.order)],
            features.nodes,
            limit=self.truncation or math.inf,
            outcomes=chain.noise.outcomes(),
        )
