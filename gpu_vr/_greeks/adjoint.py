"""Derivatives by an adjoint sweep, whose cost does not grow with their number.

Backwards along a path, each of the payoff's entries carries what is still to be paid, and its derivative in the
state. Each step adds to the derivatives in the constants that it reads, and in the entries of
tables. The chain rule from those constants to the variables is applied once, at the start.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.program import build_program
from gpu_vr._greeks.likelihood_ratio import Reweighting
from gpu_vr._greeks.system import System
from gpu_vr._tracing.calculus import gradient
from gpu_vr._tracing.graph import (
    ZERO,
    Node,
    dot,
    entries,
    evaluate,
    lookup,
    parameter,
    substitute,
    symbols,
    walk,
)
from gpu_vr._tracing.lowering import Lowering, cost
from gpu_vr._tracing.variables import bumps_in, constants_in, variables_in
from gpu_vr.host.adjoint import Sweep
from gpu_vr.host.paths import Program
from gpu_vr.kernels.interface import Source
from gpu_vr.kernels.signatures import AdjointFunctions, AdjointSizes

_SCATTER_COST, _COLUMN_COST, _TAPE_COST = 1.0, 1.0, 0.2  # in the lowering's units, for one number


class Columns(NamedTuple):
    """The outputs: the forward chain's, then for each entry of the payoff the ``dense`` variables, then the others."""

    forward: int
    entries: int
    dense: list[Node]
    tabled: list[Node]  # these are only in tables

    def of(self, entry: int) -> dict[Node, int]:
        first = self.forward + entry * len(self.dense)
        later = self.forward + self.entries * len(self.dense) + entry * len(self.tabled)
        return {node: first + n for n, node in enumerate(self.dense)} | {
            node: later + n for n, node in enumerate(self.tabled)
        }

    @property
    def total(self) -> int:
        return self.forward + self.entries * (len(self.dense) + len(self.tabled))


def _largest_constants(roots: Sequence[Node]) -> list[Node]:
    order = walk(roots)
    constants = constants_in(order)
    used = [*(arg for node in order if node not in constants for arg in node.args), *roots]
    return [node for node in dict.fromkeys(used) if node in constants]


class _Table:
    """The derivatives of a table's entries, as layers. In each, an entry names one variable and its slope in that."""

    def __init__(self, nodes: np.ndarray, order: dict[Node, int]) -> None:
        own = [sorted(order.keys() & variables_in([node]), key=order.__getitem__) for node in nodes]
        slopes = [
            [1.0] if node in order else evaluate(gradient(node, some), []).tolist()
            for node, some in zip(nodes, own, strict=True)
        ]
        spare, depth = next(some[0] for some in own if some), max(map(len, own))
        self.variables = [[some[n] if n < len(some) else spare for some in own] for n in range(depth)]
        self.slopes = [np.array([some[n] if n < len(some) else 0.0 for some in slopes]) for n in range(depth)]
        self._columns: dict[tuple[int, int], np.ndarray] = {}

    def additions(
        self, bump: Node, position: Node, adjoint: Node, entry: int, columns: dict[Node, int]
    ) -> Iterator[Node]:
        """A column and what to add to it, in turns."""
        for layer, (variables, slopes) in enumerate(zip(self.variables, self.slopes, strict=True)):
            places = self._columns.setdefault((entry, layer), np.array([columns[each] for each in variables], float))
            in_a_row = (np.diff(places) == 1).all()
            yield position + parameter(places[bump.index]) if in_a_row else lookup(position, places, bump.index)
            is_plain = all(node.op == "variable" for node in bump.data) and slopes.all()
            yield adjoint if is_plain else adjoint * lookup(position, slopes, bump.index)


@dataclass
class SweptChain(Chain):
    """A forward chain, whose outputs are followed by the first derivatives of its base's."""

    forward_chain: Chain = field(kw_only=True)
    reweighting: Reweighting = field(kw_only=True)
    columns: Columns = field(kw_only=True)
    _program: Program | None = None

    @classmethod
    def of(cls, forward: Chain, reweighting: Reweighting, columns: Columns) -> "SweptChain":
        same = {name: getattr(forward, name) for name in Chain.__dataclass_fields__}
        chain = cls(**same, forward_chain=forward, reweighting=reweighting, columns=columns)
        chain.outputs, chain.shape, chain.tangents = columns.total, (columns.total,), []
        return chain

    def plain(self) -> Program:
        self._program = self._program or _Sweeper(self).program()
        return self._program

    with_martingales = plain


class _Sweeper:
    """The sweep's state is the forward chain's results, and then a block for each entry of the payoff."""

    def __init__(self, chain: SweptChain) -> None:
        self.forward, self.reweighting, self.columns = chain.forward_chain, chain.reweighting, chain.columns
        self.system = system = chain.reweighting.applied(System.of(chain.base))
        self.discount = self.forward.discount(self.forward.state)
        self.constants = _largest_constants([*system.step, *system.payoff])
        self.width = len(system.x) + 1 + len(self.constants)
        self.order = {node: n for n, node in enumerate([*self.columns.dense, *self.columns.tabled])}
        self._tables: dict[int, _Table] = {}

    def _derivatives(self, total: Node, entry: int) -> tuple[list[Node], list[Node], list[Node]]:
        """In the state and in the constants, and what is added to columns."""
        stand_ins, size = symbols(len(self.constants)), len(self.system.x)
        changes = self.reweighting.changes
        total, *changed = substitute([total, *changes], self.constants, stand_ins)
        bumps = bumps_in([total])
        slopes = gradient(total, [*self.system.x, *stand_ins, *bumps], is_guarded=True)
        slopes += [node.args[0] for node in bumps]
        slopes = substitute(slopes, [*changed, *stand_ins], [*[ZERO] * len(changed), *self.constants])
        slopes, columns, added = self.reweighting.settled(slopes), self.columns.of(entry), list[Node]()
        first = size + len(stand_ins)
        for node, adjoint, position in zip(bumps, slopes[first:], slopes[first + len(bumps) :], strict=False):
            if adjoint is not ZERO:
                if id(node.data) not in self._tables:
                    self._tables[id(node.data)] = _Table(node.data, self.order)
                added += self._tables[id(node.data)].additions(node, position, adjoint, entry, columns)
        return slopes[:size], slopes[size:first], added

    def _block(self, entry: int) -> list[Node]:
        return entries("x", self.width, self.forward.outputs + entry * self.width)

    def _turn(self) -> tuple[list[Node], list[Node]]:
        """From the last state. A block has the slopes in x, what is still to be paid, and those in the constants."""
        blocks, added = self.forward.value(self.forward.state), list[Node]()
        for entry, payoff in enumerate(self.system.payoff):
            in_x, in_constants, more = self._derivatives(self.discount * payoff, entry)
            blocks, added = [*blocks, *in_x, self.discount * payoff, *in_constants], added + more
        return blocks, added

    def _back(self, taped: int) -> tuple[list[Node], list[Node]]:
        """It reads the step's first state and its draws from the tape, which stands in the draws' place."""
        system, size = self.system, len(self.system.x)
        blocks, added = symbols(self.forward.outputs), list[Node]()
        carried, places = list(blocks), entries("x", len(blocks))
        for entry, reward in enumerate(system.reward):
            block = symbols(self.width)
            carried, places = carried + block, places + self._block(entry)
            later, to_be_paid, so_far = block[:size], block[size], block[size + 1 :]
            total = dot(later, system.following) + to_be_paid * system.log_factor + self.discount * reward
            in_x, in_constants, more = self._derivatives(total, entry)
            paid = to_be_paid + self.discount * self.forward.base.reward[entry]
            blocks += [*in_x, paid, *(old + new for old, new in zip(so_far, in_constants, strict=True))]
            added += more
        draws = len(self.forward.noise.xi) + self.forward.noise.for_jumps
        old = [*carried, *entries("x", taped), *entries("xi", draws)]
        results = substitute(blocks + added, old, [*places, *entries("xi", taped + draws)])
        return results[: len(blocks)], results[len(blocks) :]

    def _finish(self) -> tuple[list[Node], list[Node]]:
        results, size, added = entries("x", self.forward.outputs), len(self.system.x), list[Node]()
        for entry in range(self.columns.entries):
            block = self._block(entry)
            total = dot([*block[:size], *block[size + 1 :]], [*self.system.start, *self.constants])
            bumps = bumps_in([total])
            slopes = gradient(total, [*self.columns.dense, *bumps], is_guarded=True)
            results += slopes[: len(self.columns.dense)]
            for node, adjoint in zip(bumps, slopes[len(self.columns.dense) :], strict=True):
                table = _Table(node.data, self.order)
                added += table.additions(node, node.args[0], adjoint, entry, self.columns.of(entry))
        return results, added

    def program(self) -> Program:
        forward, lower = self.forward, Lowering()
        plain = build_program(forward, forward.initial, forward.advance(forward.state), [], lower=lower)
        own = plain.source.sizes
        (first, on_turning), (stepped, in_a_step), (results, at_last) = (
            self._turn(),
            self._back(own.state),
            self._finish(),
        )
        functions = AdjointFunctions(
            plain.source.functions.step, lower(first + on_turning), lower(stepped + in_a_step), lower(results + at_last)
        )
        sizes = AdjointSizes(
            state=own.state,
            carried=len(first),
            outputs=len(results),
            turn_additions=len(on_turning) // 2,
            back_additions=len(in_a_step) // 2,
            finish_additions=len(at_last) // 2,
            draw=own.draw,
            draws=own.draws,
            signs=own.signs,
        )
        back_cost = cost(functions.back) + _SCATTER_COST * sizes.back_additions + _TAPE_COST * (own.state + len(first))
        return Sweep(
            Source(functions, sizes),
            lower.params,
            plain.start,
            lower.schedule(forward.grid.times),
            step_cost=plain.step_cost + back_cost,
            finish_cost=cost(functions.turn) + cost(functions.finish) + _COLUMN_COST * self.columns.total,
            columns=self.columns.total,
        )
