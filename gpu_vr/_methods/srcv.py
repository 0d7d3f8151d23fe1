"""SRCV, from Belomestny, Häfner and Urusov, "Stratified regression-based variance reduction approach for weak
approximation schemes"."""

import numpy as np

from gpu_vr._bases import Basis
from gpu_vr._chain import Chain
from gpu_vr._graph import ONE, entries, entry, evaluate
from gpu_vr._methods.method import Layout, Method, controlled, optional_bound
from gpu_vr._methods.training import Regression, Training
from gpu_vr._program import Control, build_program
from gpu_vr.host.paths import Program
from gpu_vr.host.regression import matmul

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

    def _check(self, chain: Chain) -> None:
        self._require_discrete(chain, _MAX_STRATA)
        if not self._is_full(chain):
            self._require_few_terms(chain, self.order)

    def _is_full(self, chain: Chain) -> bool:
        return chain.noise.term_count(self.order) == chain.noise.term_count(None)

    def _keeps_strata(self, chain: Chain) -> bool:
        """Whether the table has a block for each stratum, or else one for each noise term."""
        return self.truncation is not None or self._is_full(chain)

    def _blocks(self, chain: Chain) -> int:
        return 1 + (chain.noise.outcome_count if self._keeps_strata(chain) else chain.noise.term_count(self.order))

    def _train(self, training: Training) -> None:
        chain, layout, features, device = training.chain, training.layout, training.features, training.device
        noise, outcomes, keeps_strata = chain.noise, chain.noise.outcomes(), self._keeps_strata(chain)
        strata, cells = len(outcomes), features.cells
        responses = chain.back(training.carried(chain.outputs))
        fit = Regression(training, features.nodes, responses, noise.outcome_number(), strata)

        # The value and each term's coefficient are averages over strata: equations (11) and (12).
        terms = [ONE] if keeps_strata else [ONE, *noise.terms(self.order)]
        at_outcomes = evaluate(terms, [], dict(zip(noise.xi, outcomes.T, strict=False))).reshape(len(terms), -1)
        averages = device.upload((at_outcomes * outcomes[:, -2])[None], np.float64)

        if self.truncation is None:
            value, span = training.mapping(layout.fit(features)), 0
        else:
            chance, number = entries("extra", 2, len(noise.xi))
            position = layout.position(features, number + 1)
            mean = Control(
                chain.outputs, position, [chance], features.nodes, layout.output_stride, self.truncation, outcomes
            )
            sums = training.carried(chain.outputs)
            value, span = training.launcher(build_program(chain, chain.start, chain.x, sums, mean)), 1

        fits = device.xp.empty((cells, strata, chain.outputs, len(features)), np.float64)
        for step, state, carry in training.backwards():
            if step == chain.steps:
                continue
            fit.solve(step, state, carry, fits.reshape(cells * strata, chain.outputs, -1))
            blocks = training.coefficients(step).transpose(0, 2, 1, 3)
            averaged = matmul(device, averages, fits.reshape(cells, strata, -1)).reshape(cells, -1, *fits.shape[2:])
            blocks[:, : len(terms)] = averaged
            if keeps_strata:
                blocks[:, 1:] = fits if self.truncation else fits - averaged
            value.run(0, training.paths, step, step + span, state=state, out=carry)

    def _program(self, chain: Chain, layout: Layout) -> Program:
        noise, features = chain.noise, layout.features
        if self.truncation is not None:
            position = layout.position(features, entry("extra", len(noise.xi) + 1) + 1)
            weights = [noise.outcome_weight(self.order)]
            return controlled(
                chain, layout, position, weights, features.nodes, limit=self.truncation, outcomes=noise.outcomes()
            )
        if self._is_full(chain):  # all terms together are the drawn stratum's fit less the mean of the fits
            return controlled(
                chain, layout, layout.position(features, noise.outcome_number() + 1), [ONE], features.nodes
            )
        return controlled(chain, layout, layout.position(features, 1), noise.terms(self.order), features.nodes)
