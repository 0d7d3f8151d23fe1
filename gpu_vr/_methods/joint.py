"""JointCV: the value and all of the noise's terms in one regression."""

from gpu_vr._bases import Basis
from gpu_vr._chain import Chain
from gpu_vr._graph import ONE
from gpu_vr._methods.method import Layout, Method, controlled
from gpu_vr._methods.training import Training, recursive_fit
from gpu_vr.host.conjugate import solve_products
from gpu_vr.host.paths import Program
from gpu_vr.host.regression import Groups

_DIRECT_UNKNOWNS = 100  # up to here QR of the whole design is no slower than conjugate gradients


class JointCV(Method):
    """Fit q_j(X_j) ≈ β·ψ(x) + Σ_k (α_k·ψ(x))·H_k(ξ) at each step, where x = X_{j-1}, backwards from the payoff.

    H_k are the noise's orthonormal polynomials up to ``order``, and their terms are the control variate. The unknowns
    grow as basis functions times terms, so it suits smooth problems with few steps and a handful of noises.
    """

    def __init__(self, basis: Basis, *, paths: int, order: int | None = 2) -> None:
        super().__init__(basis, paths, 2 if order is None else order)

    def _check(self, chain: Chain) -> None:
        self._require_few_terms(chain, self.order)

    def _blocks(self, chain: Chain) -> int:
        return 1 + chain.noise.term_count(self.order)

    def _unknowns(self, layout: Layout) -> int:
        return layout.output_stride

    def _row_cost(self, layout: Layout) -> float:
        if layout.output_stride <= _DIRECT_UNKNOWNS:
            return super()._row_cost(layout)
        return 0.05 * len(layout.features) ** 2 + 2 * layout.outputs * layout.output_stride

    def _train(self, training: Training) -> None:
        chain, features, device = training.chain, training.features, training.device
        terms = [ONE, *chain.noise.terms(self.order)]
        if training.layout.output_stride <= _DIRECT_UNKNOWNS:
            recursive_fit(training, [term * node for term in terms for node in features.nodes])
            return
        columns = [*features.nodes, *terms, *chain.back(training.carried(chain.outputs)), features.cell]
        training.reserve(len(columns), features.cells * len(terms))
        make_rows, value = training.mapping(columns), training.mapping(training.layout.fit(features))
        first, last = len(features), len(features) + len(terms)
        for step, state, carry in training.backwards():
            if step < chain.steps:
                training.set_frame(step, state)
                rows = make_rows.apply(step, state, carry)
                groups = Groups.by_label(device, rows[-1], features.cells)
                solved = solve_products(
                    device, rows[:first], rows[first:last], rows[last:-1], groups, training.tolerance
                )
                training.coefficients(step)[...] = solved
                value.apply(step, state, out=carry)

    def _program(self, chain: Chain, layout: Layout) -> Program:
        features = layout.features
        return controlled(chain, layout, layout.position(features, 1), chain.noise.terms(self.order), features.nodes)
