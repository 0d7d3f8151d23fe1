"""Sort the contracts' values into families, each of which is one program.

Values whose graphs differ only in numbers, such as calls at many strikes, become one graph with a variable for each
such number. Each is then a *member*, and runs as a scenario does. The other values stay together as a vector.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpu_vr._model.terms import Terms
from gpu_vr._sweeps.contracts import Contract, distinct_times, nearest
from gpu_vr._tracing.graph import TIME, ZERO, Node, parameter, rebuild, substitute, walk
from gpu_vr._tracing.variables import variable

_FEWEST_MEMBERS = 8  # that are worth a program of their own, if they could be part of a vector
_LONGEST_VECTOR = 64  # values; a longer one takes long to compile, and all of it waits for its slowest
_FEW_TIMES = 16  # up to which members with different times share a family, and so are valued at each other's too
UNWANTED = -1


@dataclass(frozen=True, eq=False)
class Family:
    terms: Terms  # with a flat list of values, and with their times if there are several
    numbers: dict[Node, np.ndarray]  # each member's value of each variable that stands for a number
    entries: np.ndarray  # the call's, or UNWANTED, as (member, time, value)
    horizon: float | None = None  # its one time, if that is not T

    @property
    def members(self) -> int:
        return len(self.entries)

    def with_values(self, places: np.ndarray) -> "Family":
        """With those of its values alone."""
        terms = self.terms.with_payments([each[n] for n in places] for each in self.terms.payments)
        return replace(self, terms=terms, entries=self.entries[:, :, places])

    def at_time(self, number: int) -> "Family":
        """With that one of its times alone."""
        if not len(self.terms.times):
            return self
        time = float(self.terms.times[number])
        payoff = substitute(self.terms.payoff, [TIME], [parameter(time)])
        return Family(
            replace(self.terms, payoff=payoff, times=np.empty(0)), self.numbers, self.entries[:, [number]], time
        )


class _Value(NamedTuple):
    """One entry of a contract's payoff."""

    contract: Contract
    number: int

    @property
    def payments(self) -> list[Node]:
        return [each[self.number] for each in self.contract.terms.payments]

    @property
    def times(self) -> np.ndarray:
        """Those after the start."""
        return self.contract.times[self.contract.times > 0]


def _state_graphs(terms: Terms) -> list[Node]:
    return [*terms.memory.start, *terms.memory.update, terms.memory.watched or ZERO, *terms.inside]


class _Shapes:
    """Numbers for graphs. Two have the same one if they differ only in numbers other than zero."""

    def __init__(self) -> None:
        self._of_node: dict[Node, int] = {}
        self._of_key: dict[Hashable, int] = {}

    def __call__(self, roots: Sequence[Node]) -> list[int]:
        known = self._of_node
        for node in walk(roots, known=known):
            key: Hashable = node
            if node.value is not None and node is not ZERO:
                key = "a number"
            elif node.args and node.op != "variable":
                key = node.op, node.index, id(node.data), *map(known.__getitem__, node.args)
            known[node] = self._of_key.setdefault(key, len(self._of_key))
        return [known[root] for root in roots]


class _Template:
    """Makes one graph of several with the same shape."""

    def __init__(self) -> None:
        self.numbers: dict[Node, np.ndarray] = {}
        self._done: dict[tuple[Node, ...], Node] = {}
        self._variables: dict[bytes, Node] = {}

    def _of_numbers(self, versions: tuple[Node, ...]) -> Node:
        values = np.array([node.value for node in versions])
        if (values == values[0]).all():
            return versions[0]
        node = self._variables.setdefault(values.tobytes(), variable(values[0]))
        self.numbers[node] = values
        return node

    def __call__(self, versions: Sequence[Node]) -> Node:
        done = self._done
        waiting = [tuple(versions)]
        while waiting:
            nodes = waiting.pop()
            if nodes in done:
                continue
            if nodes.count(nodes[0]) == len(nodes):
                done[nodes] = nodes[0]
            elif nodes[0].value is not None:
                done[nodes] = self._of_numbers(nodes)
            else:
                arguments = list(zip(*(node.args for node in nodes), strict=True))
                missing = [each for each in arguments if each not in done]
                if missing:
                    waiting += [nodes, *missing]
                else:
                    done[nodes] = rebuild(nodes[0], [done[each] for each in arguments])
        return done[tuple(versions)]


def _family(terms: Terms, numbers: dict[Node, np.ndarray], members: Sequence[Sequence[_Value]]) -> Family:
    contracts = {id(value.contract): value for member in members for value in member}
    times = distinct_times(np.concatenate([value.times for value in contracts.values()]))
    layouts = {
        key: (nearest(times, value.times) if len(times) else [0], value.contract.entries[-max(len(value.times), 1) :])
        for key, value in contracts.items()
    }
    entries = np.full((len(members), max(len(times), 1), len(members[0])), UNWANTED)
    for row, member in zip(entries, members, strict=True):
        for place, value in enumerate(member):
            own_times, own_entries = layouts[id(value.contract)]
            row[own_times, place] = own_entries[:, value.number]
    family = Family(replace(terms, times=times), numbers, entries)
    return family.at_time(0) if len(times) == 1 else family


def _as_members(values: Sequence[_Value]) -> Family:
    template = _Template()
    first = values[0].contract.terms
    payments = [[template(versions)] for versions in zip(*(value.payments for value in values), strict=True)]
    state = [template(each) for each in zip(*(_state_graphs(value.contract.terms) for value in values), strict=True)]
    starts = len(first.memory.start)
    updates = starts + len(first.memory.update)
    watched = first.memory.watched and state[updates]
    memory = replace(first.memory, start=state[:starts], update=state[starts:updates], watched=watched)
    terms = replace(first.with_payments(payments), memory=memory, inside=state[updates + 1 :])
    return _family(terms, template.numbers, [[value] for value in values])


def _as_vector(values: Sequence[_Value]) -> Family:
    payments = zip(*(value.payments for value in values), strict=True)
    return _family(values[0].contract.terms.with_payments(payments), {}, [values])


def _with_few_times(values: list[_Value]) -> Iterator[list[_Value]]:
    """Parts in which the members together have few more times than any one has."""
    by_contract: dict[int, list[_Value]] = {}
    for value in values:
        by_contract.setdefault(id(value.contract), []).append(value)
    part: list[_Value] = []
    times: set[float] = set()
    for own in sorted(by_contract.values(), key=lambda own: own[0].times.max(initial=0)):
        own_times = set(own[0].times.tolist())
        if len(times | own_times) > max(_FEW_TIMES, len(times), len(own_times)):
            yield part
            part = []
            times = set()
        part += own
        times |= own_times
    yield part


def _state_of(value: _Value) -> Hashable:
    """Values with the same one can be parts of one vector."""
    terms = value.contract.terms
    return None if terms.is_plain else id(terms), len(value.contract.times) > 0


def _are_better_as_members(values: list[_Value]) -> bool:
    """What is paid along the way is part of a path, so members that differ in it could not share their paths."""
    if len({_state_of(value) for value in values}) > 1 or len(values) > _LONGEST_VECTOR:
        return True
    return len(values) >= _FEWEST_MEMBERS and len({tuple(value.payments[1:]) for value in values}) == 1


def families(contracts: Sequence[Contract], quantities: int) -> list[Family]:
    """For all times after the start. Each value has so many ``quantities``, as a price with its Greeks has."""
    shapes = _Shapes()
    alike: dict[Hashable, list[_Value]] = {}
    for contract in contracts:
        terms = contract.terms
        if len(contract.times) and not contract.times.any():
            continue
        state = *shapes(_state_graphs(terms)), len(terms.memory.start), terms.dates.tobytes(), len(contract.times) > 0
        for number, paid in enumerate(zip(*map(shapes, terms.payments), strict=True)):
            alike.setdefault((state, paid), []).append(_Value(contract, number))

    found: list[Family] = []
    others: dict[Hashable, list[_Value]] = {}
    for values in alike.values():
        if _are_better_as_members(values):
            found += map(_as_members, _with_few_times(values))
        else:
            others.setdefault(_state_of(values[0]), []).extend(values)
    length = max(min(_LONGEST_VECTOR, 4 * _LONGEST_VECTOR // quantities), 1)
    for values in others.values():
        for part in _with_few_times(values):
            found += [_as_vector(part[first : first + length]) for first in range(0, len(part), length)]
    return found
