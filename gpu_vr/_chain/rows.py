"""A chain's program for many scenarios at once. What depends on the swept variables is read from each one's row."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._chain.kahan import Compensation
from gpu_vr._chain.program import build_program
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import Node, entries, entry, evaluate, gather, rebuild, substitute, walk
from gpu_vr._tracing.lowering import Formulas, Lowering, cost, operation_cost
from gpu_vr._tracing.variables import at_values, bound, changes_in_table, constants_in, variables_in
from gpu_vr.host.paths import Program
from gpu_vr.host.rows import Rows, RowSampler
from gpu_vr.host.run import Run
from gpu_vr.host.sobol import Bridge
from gpu_vr.kernels.interface import CHUNK, Listing, Origin, Source

Values = Mapping[Node, np.ndarray]  # of each swept variable, in each scenario
MOST_SHARED_DRAWS = (1 << 22) // CHUNK  # of a path. A chunk's then take 32 MB.
_READING_COST = 0.3  # modelled, of a shared draw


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


def _of_draws_alone(next_state: Sequence[Node], swept: Collection[Node]) -> tuple[list[Node], float]:
    """The largest parts of a step that read its draws and are the same in every row, and their modelled cost."""
    order = walk(next_state)
    own: set[Node] = set()
    common: set[Node] = set()
    for node in order:
        if node.op in ("x", "bump") or node in swept or not own.isdisjoint(node.args):
            own.add(node)
        elif node.op == "xi" or not common.isdisjoint(node.args):
            common.add(node)
    read = [*next_state, *(arg for node in order if node in own for arg in node.args)]
    largest = list(dict.fromkeys(node for node in read if node in common))
    return largest, sum(operation_cost(node.op) for node in common if node.args)


class RowProgram:
    """A path's ``start``, its step and its ``results``, which are taken at ``times`` or else at T.

    Unless they are too many, the draws are made once for all rows of a launch. So is what depends on them alone.
    """

    def __init__(
        self,
        chain: Chain,
        swept: Collection[Node],
        times: np.ndarray,
        start: Sequence[Node],
        next_state: Sequence[Node],
        results: Sequence[Node],
        noise: Noise,
    ) -> None:
        self.chain = chain
        self.draws_a_step = sum(noise.drawn[1:])
        self.stops = chain.grid.nearest(times) if len(times) else np.array([chain.steps])
        self._start = start
        self._lower = _RowLowering(swept, variables_of_paths(chain))

        self._draws: Program | None = None
        recorded = entries("xi", self.draws_a_step)
        common, saved_cost = _of_draws_alone(next_state, frozenset(swept))
        common = list(dict.fromkeys([*common, *noise.leading_draws]))
        if saved_cost > _READING_COST * max(len(common) - len(recorded), 1):
            recorded = common
        if swept and len(recorded) * chain.steps <= MOST_SHARED_DRAWS:
            self._draws = build_program(
                chain, np.zeros(len(recorded)), recorded, [], noise=noise, compensation=Compensation.NONE
            )
            noise = Noise("normal", 0, leading=len(recorded))  # the program only reads them
            graphs = substitute([*next_state, *results], recorded, noise.leading_draws)
            next_state, results = graphs[: len(next_state)], graphs[len(next_state) :]

        program = build_program(
            chain,
            evaluate(start, []),
            next_state,
            results,
            noise=noise,
            lower=self._lower,
            jumps=chain.jump_loop,
            weight=chain.weight,
        )
        source = Source(program.source.functions, program.source.sizes._replace(by_rows=1))
        self.program = replace(program, source=source)
        if self._draws:
            step_cost = program.step_cost + _READING_COST * len(recorded)
            self.program = replace(
                self.program.drawing(Origin.GIVEN),
                step_cost=step_cost,
                finish_cost=program.finish_cost - noise.leading_cost,
            )

    @classmethod
    def of(cls, chain: Chain, swept: Collection[Node], times: np.ndarray) -> "RowProgram":
        """Its outputs are the chain's values and martingales."""
        results = chain.value(chain.path_state) + chain.problem.martingales
        return cls(chain, swept, times, chain.path_start_graphs, chain.advance(chain.path_state), results, chain.noise)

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

    def sampler(self, run: Run, stream: int, origin: Origin, bridge: Bridge | None = None) -> RowSampler:
        loop = self.chain.jump_loop
        shares = loop.shares_before(self.stops) if loop else np.zeros(1)
        share_cost = cost(self.program.source.functions.share)
        sampler = RowSampler(self.program, self.stops, shares, run.dtype, run.seed, stream, share_cost)
        if self._draws:
            return replace(sampler, draws=self._draws.drawing(origin, bridge))
        return replace(sampler, program=self.program.drawing(origin, bridge))
