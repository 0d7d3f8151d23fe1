"""A chain's program for many scenarios at once. What depends on the swept variables is read from each one's row."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.kahan import Compensation
from gpu_vr._chain.program import build_program
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import Node, entries, entry, gather, rebuild, substitute, walk
from gpu_vr._tracing.lowering import Formulas, Lowering, cost
from gpu_vr._tracing.variables import at_values, bound, changes_in_table, constants_in, variables_in
from gpu_vr.host.paths import Program
from gpu_vr.host.rows import Rows, RowSampler
from gpu_vr.host.run import Run
from gpu_vr.host.sobol import Bridge
from gpu_vr.kernels.interface import CHUNK, Listing, Origin, Source

Values = Mapping[Node, np.ndarray]  # of each swept variable, in each scenario
MOST_SHARED_DRAWS = (1 << 22) // CHUNK  # of a path. A chunk's then take 32 MB.


class _RowLowering(Lowering):
    """A row has each largest part that depends on swept variables alone, and the changes in each swept table."""

    def __init__(self, swept: Collection[Node], in_paths: Collection[Node]) -> None:
        super().__init__()
        self.differing = set(swept).difference(in_paths)  # between rows that share their paths
        self.swept = frozenset(swept)
        self.width = 0
        self.constants: dict[int, tuple[int, Node]] = {}  # by formula: the place in the row, and the expression
        self.tables: dict[int, tuple[int, np.ndarray]] = {}  # by identity: the first place, and the values as nodes
        self._row_formulas = Formulas()

    def shared_part(self, results: Sequence[Node]) -> tuple[list[Node], list[Node]]:
        """The largest parts that depend on the path, and on nothing in which its rows differ."""
        if not self.differing:
            return [], list(results)
        own: set[Node] = set()
        random: set[Node] = set()
        for node in walk(results):
            if node in self.differing or node.op == "bump" or not own.isdisjoint(node.args):
                own.add(node)
            elif node.op in ("x", "xi") or not random.isdisjoint(node.args):
                random.add(node)
        read = [*results, *(arg for node in walk(results) if node in own for arg in node.args)]
        shared = list(dict.fromkeys(node for node in read if node in random and node.op != "x"))
        return shared, substitute(results, shared, entries("xi", len(shared)))

    def _read(self, constant: Node) -> Node:
        place, _ = self.constants.setdefault(self._row_formulas.number(constant), (self.width, constant))
        self.width = max(self.width, place + 1)
        return entry("table", place)

    def _change(self, bump: Node, position: Node) -> Node:
        place, _ = self.tables.setdefault(id(bump.data), (self.width, bump.data))
        self.width = max(self.width, place + len(bump.data))
        return gather(position, place + bump.index)

    def __call__(self, outputs: Sequence[Node]) -> Listing:
        outputs = bound(outputs, self.swept)
        order = walk(outputs)
        constants = constants_in(order)
        done: dict[Node, Node] = {}

        def from_row(node: Node) -> Node:
            return self._read(node) if node in constants else done.get(node, node)

        for node in order:
            if node.op == "bump":
                done[node] = self._change(node, from_row(node.args[0]))
            elif node not in constants and not (constants.isdisjoint(node.args) and done.keys().isdisjoint(node.args)):
                done[node] = rebuild(node, [from_row(arg) for arg in node.args])
        return super().__call__([from_row(root) for root in outputs])


def variables_of_paths(chain: Chain) -> set[Node]:
    """Those that a path's state depends on. The others only enter its value at the end."""
    jumps = chain.problem.model.jumps
    of_jumps = [jumps.rate, *jumps.size] if jumps else []
    return variables_in([*chain.path_start_graphs, *chain.advance(chain.path_state), *of_jumps])


class RowProgram:
    """It stops at ``times``, or else at T. ``build`` makes the program with a lowering, and ``start`` is its start."""

    def __init__(
        self,
        chain: Chain,
        swept: Collection[Node],
        times: np.ndarray,
        build: Callable[[Lowering], Program],
        start: Sequence[Node],
        noise: Noise,
    ) -> None:
        self.chain = chain
        self.noise = noise
        self.stops = chain.grid.nearest(times) if len(times) else np.array([chain.steps])
        self._start = start
        self._lower = _RowLowering(swept, variables_of_paths(chain))
        program = build(self._lower)
        sizes = program.source.sizes._replace(by_rows=1)
        self.program = replace(program, source=Source(program.source.functions, sizes))

    @classmethod
    def of(
        cls, chain: Chain, swept: Collection[Node], times: np.ndarray, results: list[Node] | None = None
    ) -> "RowProgram":
        """Its outputs are ``results``, or else the chain's values and martingales."""
        results = results or chain.value(chain.path_state) + chain.problem.martingales
        return cls(chain, swept, times, partial(chain.program_for, results), chain.path_start_graphs, chain.noise)

    @property
    def draws_a_step(self) -> int:
        sizes = self.program.source.sizes
        return sizes.draws + sizes.signs

    def rows(self, values: Values, paths_id: np.ndarray) -> Rows:
        lower = self._lower
        starts = np.tile(self.program.start, (len(paths_id), 1))
        numbers = np.zeros((len(paths_id), max(lower.width, 1)))
        if values:
            starts[:, : len(self._start)] = at_values(self._start, values).T
        if lower.constants:
            places, constants = zip(*lower.constants.values(), strict=True)
            numbers[:, places] = at_values(constants, values).T
        for place, nodes in lower.tables.values():
            numbers[:, place : place + len(nodes)] = changes_in_table(nodes, values).T
        return Rows(starts, numbers, paths_id)

    def _sampler(self, run: Run, program: Program, stream: int) -> RowSampler:
        loop = self.chain.jump_loop
        shares = loop.shares_before(self.stops) if loop else np.zeros(1)
        return RowSampler(
            program, self.stops, shares, run.dtype, run.seed, stream, cost(program.source.functions.share)
        )

    def sampler(self, run: Run, stream: int, bridge: Bridge | None, shares_draws: bool) -> RowSampler:
        """With Philox's draws, or through a bridge. ``shares_draws`` makes them once for all rows of a launch."""

        def drawing(program: Program) -> Program:
            return program.drawing(Origin.SOBOL, bridge) if bridge else program

        if not shares_draws or self.draws_a_step * self.chain.steps > MOST_SHARED_DRAWS:
            return self._sampler(run, drawing(self.program), stream)
        xi = entries("xi", self.draws_a_step)
        draws = build_program(self.chain, np.zeros(len(xi)), xi, [], noise=self.noise, compensation=Compensation.NONE)
        return replace(self._sampler(run, self.program.drawing(Origin.GIVEN), stream), draws=drawing(draws))

    def on_given_noise(self, run: Run, stream: int, noise: np.ndarray, weights: np.ndarray) -> RowSampler:
        return replace(self._sampler(run, self.program.drawing(Origin.GIVEN), stream), given=noise, weights=weights)
