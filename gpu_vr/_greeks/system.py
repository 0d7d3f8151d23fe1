"""A chain reduced to what differentiation needs."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from gpu_vr._chain.chain import Chain
from gpu_vr._tracing.calculus import have_slopes
from gpu_vr._tracing.graph import Node, entries, parameter
from gpu_vr._tracing.variables import bumps_in, variables_in


class System(NamedTuple):
    """The value from a step on is reward + exp(log_factor) times that from the next step on, and at last the payoff."""

    x: list[Node]
    start: list[Node]
    following: list[Node]
    log_factor: Node
    payoff: list[Node]
    reward: list[Node]

    @classmethod
    def of(cls, chain: Chain) -> "System":
        origin = chain.problem.model.origin
        start = [*origin, *map(parameter, chain.start[len(origin) :])]  # a memory is set anew in the first step
        return cls(entries("x", len(start)), start, chain.following, chain.log_factor, chain.payoff, chain.reward)

    @property
    def step(self) -> list[Node]:
        return [*self.following, self.log_factor, *self.reward]


class Motion:
    """What can move, by the graphs' structure, when some variables or draws do."""

    def __init__(self, system: System, sources: Collection[Node]) -> None:
        self.sources, self.entries = set(sources), list[Node]()
        self._moves_table: dict[int, bool] = {}
        flags, known = self.moves(system.start), None
        while flags != known:
            known, self.entries = flags, [x for x, flag in zip(system.x, flags, strict=True) if flag]
            flags = [old or new for old, new in zip(known, self.moves(system.following), strict=True)]

    def leaves(self, roots: Sequence[Node]) -> list[Node]:
        bumps = bumps_in(roots)
        for node in bumps:
            if id(node.data) not in self._moves_table:
                self._moves_table[id(node.data)] = not self.sources.isdisjoint(variables_in(node.data))
        return [*self.sources, *self.entries, *(node for node in bumps if self._moves_table[id(node.data)])]

    def moves(self, roots: Sequence[Node]) -> list[bool]:
        return have_slopes(roots, self.leaves(roots))
