"""SRCV, from Belomestny, Häfner and Urusov, "Stratified regression-based variance reduction approach for weak
approximation schemes"."""

import numpy as np

from gpu_vr._bases.basis import Basis
from gpu_vr._chain.chain import Chain
from gpu_vr._chain.program import Control, build_program
from gpu_vr._methods.layout import Layout, controlled
from gpu_vr._methods.method import Algorithm, Method, optional_bound
from gpu_vr._methods.regression import Regression
from gpu_vr._methods.training import Training
from gpu_vr._tracing.graph import ONE, entries, entry, evaluate
from gpu_vr.host.paths import Program
from gpu_vr.host.regression import matmul, place

_MAX_STRATA = 1 << 14


class SRCV(Method):
    """Regress the next value on the basis separately for each outcome of the step's noise, which must be discrete.

    ``order`` keeps noise terms up to that total degree; ``order=1`` is the paper's simplified control variate. The full
    one costs a single look-up per step. A stratum with few paths is pulled towards the fit of all strata together.
    ``truncation`` holds each stratum's fit within ± that bound, and then every step evaluates all strata.
    """

    _options = ("order", "truncation")

    def __init__(self, basis: Basis, *, paths: int, order: int | None = None, truncation: float | None = None) -> None:
        super().__init__(basis, paths, order)
        self.truncation = optional_bound(truncation)

    def _algorithm(self, chain: Chain) -> Algorithm:
        return _StratifiedRegression(self, chain)


class _StratifiedRegression(Algorithm[SRCV]):
    def check(self) -> None:
        self.require_discrete(_MAX_STRATA)
        if not self._is_full():
            self.require_few_terms(self.method.order)

    def _is_full(self) -> bool:
        return self.chain.noise.term_count(self.method.order) == self.chain.noise.term_count(None)

    def _keeps_strata(self) -> bool:
        """Whether the table has a block for each stratum, or else one for each noise term."""
        return self.method.truncation is not None or self._is_full()

    def blocks(self) -> int:
        noise = self.chain.noise
        return 1 + (noise.outcome_count if self._keeps_strata() else noise.term_count(self.method.order))

    def train(self, training: Training) -> None:
        chain, layout, features, device = training.chain, training.layout, training.features, training.device
        noise, outcomes, keeps_strata = chain.noise, chain.noise.outcomes(), self._keeps_strata()
        strata, cells = len(outcomes), features.cells
        responses = chain.back(training.carried(chain.outputs))
        fit = Regression(training, features.sets, responses, noise.outcome_number(), strata)

        # The value and each term's coefficient are averages over strata: equations (11) and (12).
        terms = [ONE] if keeps_strata else [ONE, *noise.terms(self.method.order)]
        at_outcomes = evaluate(terms, [], dict(zip(noise.xi, outcomes.T, strict=False))).reshape(len(terms), -1)
        chances = outcomes[:, len(noise.xi)]
        averages = device.upload((at_outcomes * chances)[None], np.float64)

        if self.method.truncation is None:
            value, span = training.mapping(layout.fit(features)), 0
        else:
            chance, number = entries("extra", 2, len(noise.xi))
            position = layout.position(features, number + 1)
            mean = Control(
                chain.outputs,
                position,
                [chance],
                features.sets,
                layout.output_stride,
                self.method.truncation,
                outcomes,
            )
            sums = training.carried(chain.outputs)
            value, span = training.launcher(build_program(chain, chain.start, chain.x, sums, mean)), 1

        fits = device.xp.empty((cells, strata, chain.outputs, len(features)), np.float64)
        for step, state, carry in training.backwards():
            if step == chain.steps:
                continue
            fit.solve(step, state, carry, fits.reshape(cells * strata, chain.outputs, -1))
            averaged = matmul(device, training.run.dtype, averages, fits.reshape(cells, strata, -1))
            place(device, averaged.reshape(cells, -1, *fits.shape[2:]), training.coefficients(step), first_block=0)
            if keeps_strata:
                place(device, fits, training.coefficients(step), 1, less=None if self.method.truncation else averaged)
            value.run(0, training.paths, step, step + span, state=state, out=carry)

    def program(self, layout: Layout) -> Program:
        chain, noise, features = self.chain, self.chain.noise, layout.features
        if bound := self.method.truncation:
            number = entry("extra", len(noise.xi) + 1)  # of the outcome that is being summed over
            position, weights = layout.position(features, number + 1), [noise.outcome_weight(self.method.order)]
            return controlled(chain, layout, position, weights, features.sets, bound, noise.outcomes())
        if self._is_full():  # all terms together are the drawn stratum's fit less the mean of the fits
            position = layout.position(features, noise.outcome_number() + 1)
            return controlled(chain, layout, position, [ONE], features.sets)
        return controlled(chain, layout, layout.position(features, 1), noise.terms(self.method.order), features.sets)
