"""All that one call asks for, traced once and checked before any work."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpu_vr._chain.problem import MAX_OUTPUTS, Problem, Statement
from gpu_vr._levels.to_error import scheme_for
from gpu_vr._levels.tolerance import Tolerance
from gpu_vr._model.contracts import At
from gpu_vr._model.sde import not_negative
from gpu_vr._sweeps.contracts import Contract, traced_contracts
from gpu_vr._sweeps.families import UNWANTED
from gpu_vr._sweeps.scenarios import Request, Scenarios
from gpu_vr._sweeps.task import Task
from gpu_vr._tracing.graph import ZERO, Node
from gpu_vr._tracing.variables import at_values, differentiated, differentiating, sweeping, variables_in


@dataclass(frozen=True, eq=False)
class Questions:
    plain: Problem  # the model, the scheme and the discount, with no payoff
    contracts: list[Contract]
    scenarios: Scenarios
    used: set[Node]  # the variables that any of it depends on
    is_a_book: bool

    @classmethod
    def of(cls, statement: Statement, request: Request, reduces_bias: bool) -> "Questions":
        plain = replace(Problem.of(statement._replace(payoff=0, running=None), reduces_bias), statement=statement)
        contracts = traced_contracts(plain, statement.payoff)
        used: set[Node] = set()
        questions = cls(plain, contracts, Scenarios([]), used, isinstance(statement.payoff, Mapping))
        if request.given or differentiated():
            used |= variables_in([*questions.graphs(), *questions.own_step()])
        return replace(questions, scenarios=request.among(used))

    def own_step(self) -> list[Node]:
        plain = self.plain
        return plain.scheme.step(plain.model, plain.grid(1)) if plain.scheme.name == "custom" else []

    def graphs(self) -> list[Node]:
        """All that was traced, in a fixed order."""
        nodes = [*self.plain.model.x0, self.plain.model.pace, *self.plain.nodes()]
        for each in self.contracts:
            nodes += [*each.terms.payoff, *each.terms.running, *each.terms.contract_nodes()]
        return nodes

    def are_many(self, quantities: int) -> bool:
        """Or else they are one problem, whose values one program can hold."""
        is_wide = len(self.contracts[0].terms.payoff) * quantities > MAX_OUTPUTS
        return (
            bool(self.scenarios.variables) or self.is_a_book or isinstance(self.plain.statement.payoff, At) or is_wide
        )

    @property
    def only_problem(self) -> Problem:
        return replace(self.plain, terms=self.contracts[0].terms)

    def at_the_start(self) -> "Questions":
        """The contracts that are asked for at t0, as plain payoffs of a model that stands still."""
        model = self.plain.model
        plain = replace(self.plain.with_scheme("auto"), model=model.standing_still(), rate=ZERO)
        contracts = []
        for each in self.contracts:
            if 0 in each.times:
                payoff = each.terms.value_at_start(model, model.x)
                terms = plain.terms.with_payments([payoff, *[[ZERO] * len(payoff)] * 3])
                contracts.append(each._replace(terms=terms, times=np.empty(0)))
        return replace(self, plain=plain, contracts=contracts)

    def shape_of(self, contract: Contract) -> tuple[int, ...]:
        return self.scenarios.shape + contract.shape

    def out_of_range(self) -> Iterator[tuple[np.ndarray, str]]:
        """Flags for the scenarios that the model would refuse, each with the reason."""
        every = self.scenarios.values(np.arange(self.scenarios.count))
        swept = set(every)
        for name, nodes in not_negative(self.plain.statement.sde).items():
            if swept & variables_in(nodes):
                values = at_values(nodes, every)
                yield ~(values.min(axis=0) >= 0), f"{name} must not be negative"
        model = self.plain.model
        distances = model.walls.distances(model.x0)
        if swept & variables_in(distances):
            values = at_values([*distances, *model.walls.widths.values()], every)
            is_sound = (values[: len(distances)] >= 0).all(axis=0) & (values[len(distances) :] > 0).all(axis=0)
            yield np.asarray(~is_sound), "x0 must lie between the walls of reflect, and low below high"

    def for_each_contract(self, name: str, given: object) -> list[object]:
        """An argument that may be a mapping from the book's names."""
        names = [each.name for each in self.contracts]
        if not (self.is_a_book and isinstance(given, Mapping) and any(each in given for each in names)):
            return [given] * len(names)
        known = set(names)
        unknown = [key for key in given if key not in known]
        if unknown:
            raise ValueError(f"{name} names {unknown[0]!r}, which is not a contract of the book")
        return [given.get(each) for each in names]

    def tolerances(
        self, rmse: object, rtol: object, of_one: Callable[[object, object, tuple[int, ...]], Tolerance]
    ) -> "Tolerances":
        """``of_one`` checks one contract's, for a result of a shape. It adds a last axis for the quantities."""
        each = zip(
            self.contracts, self.for_each_contract("rmse", rmse), self.for_each_contract("rtol", rtol), strict=True
        )
        parts = []
        for contract, own_rmse, own_rtol in each:
            if own_rmse is None and own_rtol is None:
                raise ValueError(f"neither rmse nor rtol names the contract {contract.name!r}. Give it an error too.")
            parts.append(of_one(own_rmse, own_rtol, self.shape_of(contract)))
        return Tolerances(self, parts)


@contextlib.contextmanager
def asking(task: Task, statement: Statement, scenarios: object) -> Iterator[Questions]:
    """Trace the questions. A user's own step is traced again with each chain, so all work belongs in this block."""
    request = Request(scenarios)
    if task.to_error:
        statement = statement._replace(scheme=scheme_for(statement.scheme, task.request))
    with differentiating(task.variables), sweeping(request.variables):
        yield Questions.of(statement, request, reduces_bias=task.to_error)


class Tolerances:
    """Those of all entries, as (scenario, entry, quantity). The first axis has one row if all scenarios agree."""

    def __init__(self, questions: Questions, parts: Sequence[Tolerance]) -> None:
        scenarios = questions.scenarios
        entries = sum(contract.entries.size for contract in questions.contracts)
        arrays = []
        for given in zip(*parts, strict=True):
            is_shared = not any(stride for each in given for stride in each.strides[: len(scenarios.shape)])
            array = np.empty((1 if is_shared else scenarios.count, entries, given[0].shape[-1]))
            for contract, own in zip(questions.contracts, given, strict=True):
                own = own[(0,) * len(scenarios.shape)] if is_shared else own
                array[:, contract.entries_as_asked.ravel()] = own.reshape(len(array), -1, array.shape[2])
            arrays.append(array)
        self.whole = Tolerance(*arrays)

    def at(self, places: tuple[np.ndarray, np.ndarray]) -> Tolerance:
        """As (row, column), for places as ``FamilyRows.entries`` gives them."""
        scenarios, entries = places

        def gathered(array: np.ndarray) -> np.ndarray:
            return array[scenarios[:, None] % len(array), entries]

        absolute, relative = map(gathered, self.whole)
        absolute[entries == UNWANTED] = np.inf
        return Tolerance(absolute.reshape(len(entries), -1), relative.reshape(len(entries), -1))
