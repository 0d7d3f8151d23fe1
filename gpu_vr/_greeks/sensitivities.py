"""A problem whose outputs are its value and the value's derivatives."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import MAX_OUTPUTS, Chain, Problem
from gpu_vr._greeks.adjoint import Columns, SweptChain
from gpu_vr._greeks.deferred_noise import deferred
from gpu_vr._greeks.discontinuities import Borders, Stuck
from gpu_vr._greeks.forward_mode import State
from gpu_vr._greeks.likelihood_ratio import Reweighting
from gpu_vr._greeks.system import Motion, System
from gpu_vr._model.grid import TimeGrid
from gpu_vr._schemes.automatic import Root, square_root_steps
from gpu_vr._tracing.calculus import slope_along_any
from gpu_vr._tracing.discontinuities import may_be_discontinuous
from gpu_vr._tracing.graph import ONE, TIME, Node, evaluate, walk
from gpu_vr._tracing.variables import variables_in
from gpu_vr.host.errors import ModelError
from gpu_vr.host.run import Run

MODES = ("auto", "tangent", "adjoint")
_MOST_COLUMNS = 1 << 16
_ALWAYS_TANGENTS, _SOMETIMES_TANGENTS = 2, 32  # variables for each entry of the payoff; between these, costs decide
_HEAVY_FELLER = 0.45  # below about this, a root's tangent has no finite variance in the limit
_DEEP = 10  # times one step's variance: a root that starts higher has a long way down to zero
_PILOT_PATHS = 512
_RATELESS_SHARE = 0.01


class Wanted(NamedTuple):
    first: list[Node]
    second: list[tuple[Node, Node]]
    names: Mapping[str, Sequence[Node]]  # the variables of each parameter


def roots_to_damp(problem: Problem, grid: TimeGrid) -> list[Root]:
    """The square-root entries whose tangents are too wild on this grid."""
    if problem.scheme.noise != "normal" or problem.scheme.name == "custom":
        return []

    def is_deep(root: Root) -> bool:
        start, size = evaluate([root.v, root.size], problem.model.start)
        return bool(start > _DEEP * size * size * grid.dts.min())

    return [
        root for root in square_root_steps(problem.model, grid).roots if root.feller < _HEAVY_FELLER and is_deep(root)
    ]


class Sensitivities(Problem):
    """``mode`` is one of ``MODES``. ``damps`` allows weights that keep a square root's tangents small."""

    def __init__(
        self, run: Run, plain: Problem, wanted: Wanted, mode: str, damps: bool, with_price: bool = True
    ) -> None:
        vars(self).update(vars(plain))
        self.run, self.wanted, self.mode, self.damps, self.with_price = run, wanted, mode, damps, with_price
        self._chains: dict[tuple[object, ...], Chain] = {}
        if self.model.pace is not ONE and (len(self.terms.dates) or self.scheme.name == "custom"):
            raise ModelError(
                "T cannot be differentiated with a Path's dates or a Scheme, as these do not move with it."
            )
        if (count := len(self.payoff) * (1 + len(wanted.first) + len(wanted.second))) > _MOST_COLUMNS:
            raise ModelError(f"wrt asks for {count:,} numbers, and the limit is {_MOST_COLUMNS:,}. Split it.")

    def identity(self, grid: TimeGrid, *more: Node) -> list[object]:
        """Equal numbers may stand in several places, so each variable is told by its place."""
        nodes = [*self.model.origin, *self.nodes()]
        nodes += [entry for node in walk(nodes) if node.op == "bump" for entry in node.data]
        places = {node: n for n, node in enumerate(walk(nodes))}
        wanted = [
            places.get(node) for node in (*self.wanted.first, *(node for pair in self.wanted.second for node in pair))
        ]
        return [*super().identity(grid, *more), wanted, len(self.wanted.first), self.mode]

    def _names(self, plain: Chain, node: Node) -> str:
        system = System.of(plain)
        names = [name for name, own in self.wanted.names.items() if Motion(system, own).moves([node])[0]]
        return " and ".join(names or self.wanted.names)

    def _refuse_unused(self, plain: Chain) -> None:
        system = System.of(plain)
        used = variables_in([*system.start, *system.step, *system.payoff, *self.nodes()])
        if unused := [name for name, own in self.wanted.names.items() if used.isdisjoint(own)]:
            raise ModelError(
                f"the problem never uses {' or '.join(unused)}. Put the Parameter itself in the model or the payoff, "
                "not its value or a copy, or leave it out of wrt."
            )

    def _refuse_a_rate_of_zero(self, plain: Chain) -> None:
        """Paths then show nothing of what a jump would do."""
        if not (jumps := self.model.jumps):
            return
        leaves = Motion(System.of(plain), [node for own in self.wanted.names.values() for node in own]).leaves(
            [jumps.rate]
        )
        states = plain.pilot(self.run, _PILOT_PATHS) if self.jumps_follow_x else plain.start[:, None]
        times = {TIME: np.linspace(0, self.model.T, 64, endpoint=False)[:, None]}
        rate, slope = evaluate([jumps.rate, slope_along_any(jumps.rate, leaves)], states, times)
        if ((rate == 0) & (slope != 0)).mean() > _RATELESS_SHARE:
            raise ModelError(
                f"the jumps' rate is zero where {self._names(plain, jumps.rate)} moves it, so no path shows what a "
                "jump would add. Differentiate at a small positive rate."
            )

    def _derived(self, plain: Chain) -> Chain:
        borders, roots = (
            Borders(self.run, plain),
            roots_to_damp(self, plain.grid) if self.damps else [],
        )
        first, second = self.wanted.first, self.wanted.second
        held = borders.for_first_order({*first, *(node for pair in second for node in pair)})
        reweighting = Reweighting(plain, held, roots)

        def by_tangents(variables: list[Node]) -> Chain:
            state = State(plain)
            slope = cache(lambda by: state.derivative(state.value, by, reweighting))
            quantities = [state.value] * self.with_price + list(map(slope, variables))
            for pair in second:
                # Either order has the same mean. The variable that meets fewer kinks goes first.
                inner, outer = sorted(pair, key=lambda by: len(Motion(borders.system, {by}).entries))
                again = Reweighting(plain, borders.for_second_order(inner, outer, held), roots)
                quantities.append(state.derivative(slope(inner), outer, again))
            if len(quantities) * plain.outputs > MAX_OUTPUTS:
                raise ModelError(
                    f"these Greeks take {len(quantities) * plain.outputs:,} tangents, and the limit is "
                    f"{MAX_OUTPUTS:,}. Ask for fewer second derivatives, and leave out mode and method."
                )
            return state.as_chain(quantities)

        def by_a_sweep() -> Chain:
            forward, system = by_tangents([]), borders.system
            dense = variables_in([*system.start, *system.step, *system.payoff], in_tables=False)
            parts = ([node for node in first if (node in dense) == flag] for flag in (True, False))
            return SweptChain.of(forward, reweighting, Columns(forward.outputs, plain.outputs, *parts))

        if self.mode == "auto":
            each, fits = len(first) / plain.outputs, (1 + len(first) + len(second)) * plain.outputs <= MAX_OUTPUTS
            self.mode = "tangent" if each <= _ALWAYS_TANGENTS and fits else "adjoint"
            if fits and _ALWAYS_TANGENTS < each <= _SOMETIMES_TANGENTS:
                cheapest = min(by_tangents(first), by_a_sweep(), key=lambda chain: chain.plain().cost)
                self.mode = "adjoint" if isinstance(cheapest, SweptChain) else "tangent"
                return cheapest
        return by_tangents(first) if self.mode == "tangent" else by_a_sweep()

    def _gains_by_deferral(self, grid: TimeGrid) -> bool:
        """On a given grid, plain first derivatives keep to the very paths of ``expectation``."""
        if self.scheme.name == "custom" or self.scheme.noise != "normal":
            return False
        contract = [*self.payoff, *self.terms.update, *self.terms.cashflow]
        if not (self.is_sharpened or self.wanted.second or may_be_discontinuous(contract)):
            return False
        return self.scheme.name == "auto" or any(root.feller < 1 for root in square_root_steps(self.model, grid).roots)

    def chain(self, steps: int | np.ndarray | TimeGrid, halves: Chain | None = None, hold: int = 0) -> Chain:
        grid = self.grid(steps)
        if (key := (grid.times.tobytes(), hold, self.scheme)) not in self._chains:
            plain = (self._gains_by_deferral(grid) and deferred(self, grid, hold)) or super().chain(grid, halves, hold)
            if not self._chains:
                self._refuse_unused(plain)
                self._refuse_a_rate_of_zero(plain)
            try:
                self._chains[key] = self._derived(plain)
            except Stuck as stuck:
                border, reason = stuck.args
                kind = "jump" if border.jumps else "kink"
                raise ModelError(
                    f"a {kind} in {border.owner} moves with {self._names(plain, border.gap)}, "
                    f"which a path's own derivative would miss. No weight applies, as {reason}, or take differences "
                    "of expectations with one seed."
                ) from None
        return self._chains[key]

    def columns(self) -> np.ndarray:
        """Among a chain's outputs, as (entry of the payoff, quantity): the price, first and second derivatives."""
        chain = next(iter(self._chains.values()))
        forward = np.arange(len(self.payoff) * len(chain.stages)).reshape(len(self.payoff), -1)
        if not isinstance(chain, SweptChain):
            return forward
        swept = [chain.columns.of(entry) for entry in range(len(self.payoff))]
        first = np.array([[each[node] for node in self.wanted.first] for each in swept], int)
        return np.hstack([forward[:, :1], first, forward[:, 1:]])
