"""Derivatives by an adjoint sweep, whose cost does not grow with their number.

The kernel runs a path forwards and keeps a tape. It then *turns* at the payoff, steps *back* along the tape, and
*finishes* at the start. Each entry of the payoff carries back what is still to be paid, and the derivatives of that in
the state and in the *constants*: the largest expressions that depend on variables alone. The chain rule from those to
the variables is applied once, at the finish. Derivatives in a table's entries are added straight to their columns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.program import build_program
from gpu_vr._greeks.likelihood_ratio import LikelihoodRatio
from gpu_vr._greeks.system import System
from gpu_vr._tracing.calculus import gradient
from gpu_vr._tracing.graph import ZERO, Node, dot, entries, evaluate, lookup, parameter, substitute, symbols, walk
from gpu_vr._tracing.lowering import Lowering, cost
from gpu_vr._tracing.variables import bumps_in, constants_in, variables_in
from gpu_vr.host.adjoint import Sweep
from gpu_vr.host.paths import Program
from gpu_vr.kernels.interface import Source
from gpu_vr.kernels.signatures import AdjointFunctions, AdjointSizes

# Modelled costs, for one number.
_SCATTER_COST = 1.0  # of adding to a column
_COLUMN_COST = 1.0  # of clearing a column and taking its moments
_TAPE_COST = 0.2


class Columns(NamedTuple):
    """The outputs: the forward pass's, the ``dense`` variables for each entry of the payoff, and then the others."""

    forward: int
    entries: int
    dense: list[Node]
    tabled: list[Node]  # these are only in tables

    def of(self, entry: int) -> dict[Node, int]:
        """The column of each variable, for one entry of the payoff."""
        first_dense = self.forward + entry * len(self.dense)
        first_tabled = self.forward + self.entries * len(self.dense) + entry * len(self.tabled)
        dense = {node: first_dense + n for n, node in enumerate(self.dense)}
        return dense | {node: first_tabled + n for n, node in enumerate(self.tabled)}

    @property
    def total(self) -> int:
        return self.forward + self.entries * (len(self.dense) + len(self.tabled))


@dataclass(frozen=True, eq=False)
class AdjointChain(Chain):
    """A chain for the forward pass, whose outputs are followed by the first derivatives of its base's."""

    forward_pass: Chain = field(kw_only=True)
    ratio: LikelihoodRatio = field(kw_only=True)
    columns: Columns = field(kw_only=True)

    @classmethod
    def of(cls, forward_pass: Chain, ratio: LikelihoodRatio, columns: Columns) -> "AdjointChain":
        inherited = {each.name: getattr(forward_pass, each.name) for each in fields(Chain)}
        inherited["shape"] = (columns.total,)
        return cls(**inherited, forward_pass=forward_pass, ratio=ratio, columns=columns)

    @property
    def outputs(self) -> int:
        return self.columns.total

    @cached_property
    def program(self) -> Program:
        return _SweepBuilder(self).program()


def _largest_constants(roots: Sequence[Node]) -> list[Node]:
    order = walk(roots)
    constants = constants_in(order)
    used_by_others = [arg for node in order if node not in constants for arg in node.args]
    return [node for node in dict.fromkeys([*used_by_others, *roots]) if node in constants]


class _TableSlopes:
    """The derivatives of a table's entries in the variables.

    An entry may depend on several, so they come in layers. In each, an entry has one variable and its slope in that.
    """

    def __init__(self, table: np.ndarray, order: dict[Node, int]) -> None:
        variables = [sorted(order.keys() & variables_in([node]), key=order.__getitem__) for node in table]
        slopes = [
            [1.0] if node in order else evaluate(gradient(node, own), []).tolist()
            for node, own in zip(table, variables, strict=True)
        ]
        layers = range(max(map(len, variables)))
        filler = next(own[0] for own in variables if own)  # it gets a slope of zero
        self.variables = [[own[n] if n < len(own) else filler for own in variables] for n in layers]
        self.slopes = [np.array([own[n] if n < len(own) else 0.0 for own in slopes]) for n in layers]
        self._columns: dict[tuple[int, int], np.ndarray] = {}  # kept, so that all lookups share one array

    def additions(
        self, bump: Node, position: Node, adjoint: Node, entry: int, columns: dict[Node, int]
    ) -> Iterator[Node]:
        """For each layer, a column and then what to add to it."""
        entries_are_variables = all(node.op == "variable" for node in bump.data)
        for layer, (variables, slopes) in enumerate(zip(self.variables, self.slopes, strict=True)):
            places = self._columns.setdefault((entry, layer), np.array([columns[each] for each in variables], float))
            if (np.diff(places) == 1).all():
                yield position + parameter(places[bump.index])
            else:
                yield lookup(position, places, bump.index)
            if entries_are_variables and slopes.all():
                yield adjoint
            else:
                yield adjoint * lookup(position, slopes, bump.index)


class _Slopes(NamedTuple):
    in_x: list[Node]
    in_constants: list[Node]
    additions: list[Node]


class _Function(NamedTuple):
    """One of the kernel's functions: its results, and then pairs of a column and what to add to it."""

    results: list[Node]
    additions: list[Node]

    @property
    def graphs(self) -> list[Node]:
        return self.results + self.additions

    @property
    def columns_added_to(self) -> int:
        return len(self.additions) // 2


class _SweepBuilder:
    """The sweep's state is the forward pass's results, and then a block for each entry of the payoff.

    A block has the slopes in x, what is still to be paid, and the slopes in the constants.
    """

    def __init__(self, chain: AdjointChain) -> None:
        self.forward = chain.forward_pass
        self.ratio = chain.ratio
        self.columns = chain.columns
        self.system = chain.ratio.applied(System.of(chain.base))
        self.size = len(self.system.x)
        self.discount = self.forward.discount(self.forward.path_state)
        self.constants = _largest_constants([*self.system.step, *self.system.payoff])
        self.block_size = self.size + 1 + len(self.constants)
        self._order = {node: n for n, node in enumerate([*self.columns.dense, *self.columns.tabled])}
        self._tables: dict[int, _TableSlopes] = {}

    def _block(self, entry: int) -> list[Node]:
        return entries("x", self.block_size, self.forward.outputs + entry * self.block_size)

    def _additions(self, bump: Node, position: Node, adjoint: Node, entry: int) -> Iterator[Node]:
        if id(bump.data) not in self._tables:
            self._tables[id(bump.data)] = _TableSlopes(bump.data, self._order)
        return self._tables[id(bump.data)].additions(bump, position, adjoint, entry, self.columns.of(entry))

    def _slopes(self, value: Node, entry: int) -> _Slopes:
        stand_ins = symbols(len(self.constants))  # for the constants, so that differentiation stops at them
        value, *changes = substitute([value, *self.ratio.changes], self.constants, stand_ins)
        bumps = bumps_in([value])
        slopes = gradient(value, [*self.system.x, *stand_ins, *bumps], is_guarded=True)
        positions = [bump.args[0] for bump in bumps]
        restored = substitute(slopes + positions, [*changes, *stand_ins], [*[ZERO] * len(changes), *self.constants])
        restored = self.ratio.evaluated(restored)

        first_bump = self.size + len(stand_ins)
        additions: list[Node] = []
        for bump, adjoint, position in zip(
            bumps, restored[first_bump : len(slopes)], restored[len(slopes) :], strict=True
        ):
            if adjoint is not ZERO:
                additions += self._additions(bump, position, adjoint, entry)
        return _Slopes(restored[: self.size], restored[self.size : first_bump], additions)

    def _turn(self) -> _Function:
        """The sweep's first state, from the path's last."""
        state = self.forward.value(self.forward.path_state)
        additions = []
        for entry, payoff in enumerate(self.system.payoff):
            paid = self.discount * payoff
            slopes = self._slopes(paid, entry)
            state += [*slopes.in_x, paid, *slopes.in_constants]
            additions += slopes.additions
        return _Function(state, additions)

    def _back(self, taped_entries: int) -> _Function:
        """One step back. It is built on symbols for the sweep's state, since x and xi stand for the path's step."""
        system = self.system
        forward_results = symbols(self.forward.outputs)
        old_state = list(forward_results)
        new_state = list(forward_results)
        additions = []
        for entry, reward in enumerate(system.reward):
            block = symbols(self.block_size)
            in_next_x = block[: self.size]
            to_be_paid = block[self.size]
            in_constants = block[self.size + 1 :]
            from_here_on = dot(in_next_x, system.next_x) + to_be_paid * system.log_factor + self.discount * reward
            slopes = self._slopes(from_here_on, entry)
            old_state += block
            new_state += slopes.in_x
            new_state.append(to_be_paid + self.discount * self.forward.base.reward[entry])
            new_state += [so_far + more for so_far, more in zip(in_constants, slopes.in_constants, strict=True)]
            additions += slopes.additions

        # The kernel passes the sweep's state as x, and the tape, which has the step's first state and its draws, as xi.
        taped = [*entries("x", taped_entries), *self.forward.noise.all_draws]
        arguments = [*entries("x", len(old_state)), *entries("xi", len(taped))]
        graphs = substitute(new_state + additions, old_state + taped, arguments)
        return _Function(graphs[: len(new_state)], graphs[len(new_state) :])

    def _finish(self) -> _Function:
        """The forward pass's results, and the derivatives in the dense variables."""
        results = entries("x", self.forward.outputs)
        additions: list[Node] = []
        dense = self.columns.dense
        for entry in range(self.columns.entries):
            block = self._block(entry)
            adjoints = block[: self.size] + block[self.size + 1 :]
            value = dot(adjoints, [*self.system.start, *self.constants])
            bumps = bumps_in([value])
            slopes = gradient(value, [*dense, *bumps], is_guarded=True)
            results += slopes[: len(dense)]
            for bump, adjoint in zip(bumps, slopes[len(dense) :], strict=True):
                additions += self._additions(bump, bump.args[0], adjoint, entry)
        return _Function(results, additions)

    def program(self) -> Program:
        chain = self.forward
        lower = Lowering()
        forward = build_program(chain, chain.path_start, chain.advance(chain.path_state), [], lower=lower)
        forward_sizes = forward.source.sizes
        turn = self._turn()
        back = self._back(forward_sizes.state)
        finish = self._finish()
        functions = AdjointFunctions(
            forward.source.functions.step, lower(turn.graphs), lower(back.graphs), lower(finish.graphs)
        )
        sizes = AdjointSizes(
            state=forward_sizes.state,
            carried=len(turn.results),
            outputs=len(finish.results),
            turn_additions=turn.columns_added_to,
            back_additions=back.columns_added_to,
            finish_additions=finish.columns_added_to,
            draw=forward_sizes.draw,
            draws=forward_sizes.draws,
            signs=forward_sizes.signs,
        )
        tape_cost = _TAPE_COST * (sizes.state + sizes.carried)
        back_cost = cost(functions.back) + _SCATTER_COST * sizes.back_additions + tape_cost
        return Sweep(
            Source(functions, sizes),
            lower.params,
            forward.start,
            lower.schedule(chain.grid.times),
            step_cost=forward.step_cost + back_cost,
            finish_cost=cost(functions.turn) + cost(functions.finish) + _COLUMN_COST * self.columns.total,
            columns=self.columns.total,
        )
