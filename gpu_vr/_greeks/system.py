"""A chain reduced to what differentiation needs, and which of its parts depend on a variable."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from gpu_vr._chain.chain import Chain
from gpu_vr._tracing.calculus import have_slopes
from gpu_vr._tracing.graph import Node, parameter
from gpu_vr._tracing.variables import bumps_in, variables_in


class System(NamedTuple):
    """The value from a step on is reward + exp(log_factor) times that from the next step on, and at last the payoff.

    Its derivative is the value of another system, with a longer state.
    """

    x: list[Node]
    start: list[Node]
    next_x: list[Node]
    log_factor: Node
    payoff: list[Node]
    reward: list[Node]

    @classmethod
    def of(cls, chain: Chain) -> "System":
        x0 = chain.problem.model.x0
        # A memory that depends on x0 is set anew in the first step, so its start can be plain numbers.
        start = [*x0, *map(parameter, chain.start[len(x0) :])]
        return cls(chain.x, start, chain.next_x, chain.log_factor, chain.payoff, chain.reward)

    @property
    def step(self) -> list[Node]:
        """All that a step computes."""
        return [*self.next_x, self.log_factor, *self.reward]

    @property
    def graphs(self) -> list[Node]:
        return [*self.start, *self.step, *self.payoff]


class Dependence:
    """What has a derivative, by the graphs' structure, in some variables or draws: the ``sources``."""

    def __init__(self, system: System, sources: Collection[Node]) -> None:
        self.sources = set(sources)
        self._table_depends: dict[int, bool] = {}
        self.entries: list[Node] = []  # of the state, that depend on the sources after some number of steps
        flags = self.depend(system.start)
        while True:
            self.entries = [x for x, flag in zip(system.x, flags, strict=True) if flag]
            after_a_step = [old or new for old, new in zip(flags, self.depend(system.next_x), strict=True)]
            if after_a_step == flags:
                break
            flags = after_a_step

    def leaves(self, roots: Sequence[Node]) -> list[Node]:
        """The leaves through which the roots could depend on the sources."""
        bumps = bumps_in(roots)
        for bump in bumps:
            if id(bump.data) not in self._table_depends:
                self._table_depends[id(bump.data)] = not self.sources.isdisjoint(variables_in(bump.data))
        return [*self.sources, *self.entries, *(bump for bump in bumps if self._table_depends[id(bump.data)])]

    def depend(self, roots: Sequence[Node]) -> list[bool]:
        """A flag for each root."""
        return have_slopes(roots, self.leaves(roots))
