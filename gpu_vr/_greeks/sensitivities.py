"""Chains whose outputs are a problem's value and its derivatives. Sampling, levels and checkpoints take them as any."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain, ChainBuilder
from gpu_vr._chain.pilot import Pilot
from gpu_vr._chain.problem import MAX_OUTPUTS, Problem
from gpu_vr._greeks.adjoint import AdjointChain, Columns
from gpu_vr._greeks.discontinuities import CannotHold, Discontinuities, Discontinuity
from gpu_vr._greeks.forward_mode import Quantity, TangentState
from gpu_vr._greeks.likelihood_ratio import LikelihoodRatio
from gpu_vr._greeks.square_roots import edges_to_damp, variances_to_damp
from gpu_vr._greeks.system import Dependence, System
from gpu_vr._model.grid import TimeGrid
from gpu_vr._tracing.calculus import slope_along_any
from gpu_vr._tracing.graph import TIME, Node, evaluate, inputs
from gpu_vr._tracing.variables import Rebinding, variables_in, walk_with_tables
from gpu_vr.host.errors import ModelError

MODES = ("auto", "tangent", "adjoint")
_MAX_NUMBERS = 1 << 16  # that one call gives; each is a column of every path's results
_MAX_DELTA_TANGENTS = 4096  # each is an entry of the state

# Variables for each entry of the payoff. Up to the first, forward mode is the cheaper, and beyond the second the
# adjoint. In between, both are built and their modelled costs decide.
_ALWAYS_FORWARD = 2
SOMETIMES_FORWARD = 32

_RATELESS_SHARE = 0.01  # of the pilot's states and times, at which a jump rate that moves may be zero


class Wanted(NamedTuple):
    """The variables to differentiate by."""

    first: list[Node]
    second: list[tuple[Node, Node]]
    names: Mapping[str, Sequence[Node]]  # the variables of each parameter, for messages

    @property
    def variables(self) -> list[Node]:
        return [*self.first, *(node for pair in self.second for node in pair)]

    @property
    def quantities(self) -> int:
        """For each entry of the payoff, counting the price."""
        return 1 + len(self.first) + len(self.second)

    def rebound(self, rebind: Rebinding) -> "Wanted":
        second = [(rebind.one(one), rebind.one(other)) for one, other in self.second]
        return Wanted(rebind(self.first), second, {name: rebind(each) for name, each in self.names.items()})

    def names_behind(self, node: Node, chain: Chain) -> str:
        """The parameters that a node depends on."""
        system = System.of(chain)
        names = [name for name, variables in self.names.items() if Dependence(system, variables).depend([node])[0]]
        return " and ".join(names or self.names)

    def places_in(self, problem: Problem) -> list[int | None]:
        """Where each variable stands in the problem's graphs. Its value would not tell it from an equal number."""
        places = {node: n for n, node in enumerate(walk_with_tables([*problem.model.x0, *problem.nodes()]))}
        return [places.get(node) for node in self.variables]


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """``plain_chain`` builds the chains that are differentiated.

    Discontinuities are sought along the ``pilot``. Without one, the caller has made sure that there are none.
    """

    wanted: Wanted
    plain_chain: ChainBuilder
    pilot: Pilot | None
    mode: str  # one of MODES; "auto" must be settled by `with_mode_chosen`
    damps: bool  # whether a likelihood ratio may keep a square root's tangents small
    damps_edges: bool = True  # and those near an absorbing edge
    with_price: bool = True
    # The layout of a delta's saved fits: the variables are x0, an entry has a tangent if it reads one that has, and all
    # outputs share one basis.
    in_deltas_layout: bool = False
    _built: dict[tuple[TimeGrid, int, str], Chain] = field(default_factory=dict)

    def chain(self, grid: TimeGrid, jump_span: int = 0) -> Chain:
        key = grid, jump_span, self.mode
        if key not in self._built:
            plain = self.plain_chain(grid, jump_span)
            try:
                self._built[key] = self._differentiated(plain)
            except CannotHold as error:
                found = error.discontinuity
                raise ModelError(
                    f"a {'jump' if found.is_jump else 'kink'} in {found.owner} moves with "
                    f"{self.wanted.names_behind(found.gap, plain)}, which a path's own derivative would miss. No "
                    f"weight applies, as {error.reason}, or take differences of expectations with one seed."
                ) from None
        return self._built[key]

    def with_mode_chosen(self, plain: Chain) -> "Sensitivities":
        """In place of "auto", forward mode or the adjoint, whichever costs less for this chain."""
        if self.mode != "auto":
            return self
        forward = replace(self, mode="tangent")
        adjoint = replace(self, mode="adjoint")
        variables_an_output = len(self.wanted.first) / plain.outputs
        if self.wanted.quantities * plain.outputs > MAX_OUTPUTS or variables_an_output > SOMETIMES_FORWARD:
            return adjoint
        if variables_an_output <= _ALWAYS_FORWARD:
            return forward
        return min(forward, adjoint, key=lambda each: each.chain(plain.grid, plain.step.jump_span).program.cost)

    def columns(self, chain: Chain) -> np.ndarray:
        """The places among a chain's outputs, as (entry of the payoff, quantity): the price, first and second order."""
        by_tangents = np.arange(chain.base.outputs * chain.quantities).reshape(chain.base.outputs, -1)
        if not isinstance(chain, AdjointChain):
            return by_tangents
        places = [chain.columns.of(entry) for entry in range(chain.base.outputs)]
        first_order = np.array([[own[node] for node in self.wanted.first] for own in places], int)
        return np.hstack([by_tangents[:, :1], first_order, by_tangents[:, 1:]])

    def _differentiated(self, plain: Chain) -> Chain:
        """The adjoint gives first derivatives only. Its forward pass has the price and any second ones."""
        wanted = self.wanted
        damped = variances_to_damp(plain.problem, plain.grid) if self.damps else []
        edges = edges_to_damp(plain.problem) if self.damps_edges else []
        discontinuities = Discontinuities(plain, self.pilot) if self.pilot else None
        held: list[Discontinuity] = discontinuities.for_first_order(set(wanted.variables)) if discontinuities else []
        ratio = LikelihoodRatio(plain, held, damped, edges)
        state = TangentState(plain)
        moving = entries_reading_x0(plain) if self.in_deltas_layout else {}

        @cache
        def first_order(variable: Node) -> Quantity:
            return state.derivative(state.price, variable, ratio, moving.get(variable))

        quantities = [state.price] if self.with_price else []
        if self.mode == "tangent":
            quantities += [first_order(variable) for variable in wanted.first]
        for pair in wanted.second:
            assert discontinuities
            # Either order has the same mean. The variable that moves fewer entries meets fewer kinks, and goes first.
            inner, outer = sorted(pair, key=lambda variable: len(Dependence(state.price.system, {variable}).entries))
            second_held = discontinuities.for_second_order(inner, outer, held)
            second_ratio = LikelihoodRatio(plain, second_held, damped, edges)
            quantities.append(state.derivative(first_order(inner), outer, second_ratio))
        if len(quantities) * plain.outputs > MAX_OUTPUTS:
            raise ModelError(
                f"these Greeks take {len(quantities) * plain.outputs:,} tangents, and the limit is "
                f"{MAX_OUTPUTS:,}. Ask for fewer second derivatives, and leave out mode and method."
            )

        forward = state.as_chain(quantities, share_a_basis=self.in_deltas_layout, on_grid=self.chain)
        if self.mode == "tangent":
            return forward
        outside_tables = variables_in(state.price.system.graphs, in_tables=False)
        dense = [node for node in wanted.first if node in outside_tables]
        tabled = [node for node in wanted.first if node not in outside_tables]
        return AdjointChain.of(forward, ratio, Columns(forward.outputs, plain.outputs, dense, tabled))


def entries_reading_x0(chain: Chain) -> dict[Node, set[Node]]:
    """For each entry of x0, the entries of the state that read it, directly or through others."""
    readers: dict[Node, set[Node]] = {x: set() for x in chain.x}
    for x, next_value in zip(chain.x, chain.next_x, strict=True):
        for i in inputs([next_value], "x"):
            readers[chain.x[i]].add(x)
    reached = {}
    for variable, x in zip(chain.problem.model.x0, chain.x, strict=False):
        found = {x}
        newest = {x}
        while newest:
            newest = set().union(*(readers[each] for each in newest)) - found
            found |= newest
        reached[variable] = found
    tangents = sum(map(len, reached.values()))
    values = len(reached) * chain.outputs
    if tangents > _MAX_DELTA_TANGENTS or values > MAX_OUTPUTS:
        raise ModelError(
            f"this delta has {tangents:,} tangents and {values:,} values, and the limits are "
            f"{_MAX_DELTA_TANGENTS:,} and {MAX_OUTPUTS:,}. Use greeks, with a Parameter as x0."
        )
    return reached


def check_horizon(problem: Problem, wanted: Wanted) -> None:
    """Refuse a derivative in T where that has no meaning."""
    is_differentiated = not variables_in([problem.model.pace]).isdisjoint(wanted.variables)
    if is_differentiated and (len(problem.dates) or problem.scheme.name == "custom"):
        raise ModelError(
            "T cannot be differentiated with At, Impulses, a Path's dates or a Scheme, as these do not move with it."
        )


def check_request(problem: Problem, wanted: Wanted) -> None:
    """Refuse what the traced problem alone shows to be impossible."""
    check_horizon(problem, wanted)
    numbers = len(problem.payoff) * wanted.quantities
    if numbers > _MAX_NUMBERS:
        raise ModelError(f"wrt asks for {numbers:,} numbers, and the limit is {_MAX_NUMBERS:,}. Split it.")


def check_use(used: set[Node], wanted: Wanted) -> None:
    """Refuse a parameter that has none of the variables which the problem uses."""
    unused = [name for name, variables in wanted.names.items() if used.isdisjoint(variables)]
    if unused:
        raise ModelError(
            f"the problem never uses {' or '.join(unused)}. Put the Parameter itself in the model or the payoff, "
            "not its value or a copy, or leave it out of wrt."
        )


def check_jump_rate(pilot: Pilot, wanted: Wanted) -> None:
    """Refuse a parameter that moves a jump rate of zero."""
    chain = pilot.chain
    jumps = chain.problem.model.jumps
    if jumps is None:
        return
    leaves = Dependence(System.of(chain), wanted.variables).leaves([jumps.rate])
    states = pilot.final_states if jumps.rate_depends_on_x else chain.start[:, None]
    times = {TIME: np.linspace(0, chain.grid.T, 64, endpoint=False)[:, None]}
    rate, slope = evaluate([jumps.rate, slope_along_any(jumps.rate, leaves)], states, times)
    if ((rate == 0) & (slope != 0)).mean() > _RATELESS_SHARE:
        raise ModelError(
            f"the jumps' rate is zero where {wanted.names_behind(jumps.rate, chain)} moves it, so no path shows what "
            "a jump would add. Differentiate at a small positive rate."
        )
