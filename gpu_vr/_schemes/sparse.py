"""Gaussian elimination that keeps a matrix's zeros. It works alike on graphs and on NumPy's numbers."""

import heapq
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

Rows = dict[int, dict[int, Any]]  # a matrix, by row and then by column, without its zeros


class Ordering(NamedTuple):
    pivots: list[int]
    factoring_cost: int  # in multiplications
    solving_cost: int


def minimum_degree(pattern: Mapping[int, set[int]], most_solving_cost: float = math.inf) -> Ordering | None:
    """An order of elimination with little fill, for the columns that each row has. None if a solve would cost more."""
    neighbours = {i: set(columns) - {i} for i, columns in pattern.items()}
    for i, columns in pattern.items():
        for k in columns - {i}:
            neighbours[k].add(i)
    waiting = [(len(others), i) for i, others in neighbours.items()]
    heapq.heapify(waiting)
    pivots = []
    factoring_cost = 0
    solving_cost = 0
    while waiting:
        degree, i = heapq.heappop(waiting)
        if i not in neighbours or degree != len(neighbours[i]):  # it has been queued again since
            continue
        pivots.append(i)
        factoring_cost += degree * degree
        solving_cost += 2 * degree + 1
        if solving_cost > most_solving_cost:
            return None
        others = neighbours.pop(i)
        for k in others:
            neighbours[k] |= others
            neighbours[k] -= {i, k}
            heapq.heappush(waiting, (len(neighbours[k]), k))
    return Ordering(pivots, factoring_cost, solving_cost)


def factored(matrix: Rows, pivots: list[int], inverse: Callable[[Any], Any]) -> Rows:
    """L and U in one matrix, with the ``inverse`` of each pivot on its diagonal. Rows are never exchanged."""
    rows = {i: dict(row) for i, row in matrix.items()}
    rows_with: dict[int, set[int]] = {k: set() for k in pivots}
    for i, row in rows.items():
        for k in row:
            rows_with[k].add(i)
    done = set()
    for k in pivots:
        done.add(k)
        rows[k][k] = inverse(rows[k][k])
        upper = [(n, value) for n, value in rows[k].items() if n not in done]
        for i in sorted(rows_with[k] - done):
            row = rows[i]
            row[k] = row[k] * rows[k][k]
            for n, value in upper:
                row[n] = row.get(n, 0) - row[k] * value
                rows_with[n].add(i)
    return rows


def solved(factors: Rows, pivots: list[int], right: Mapping[int, Any]) -> dict[int, Any]:
    """By forward and back substitution."""
    forward: dict[int, Any] = {}
    for i in pivots:
        rest = right[i]
        for k, value in factors[i].items():
            if k in forward:
                rest = rest - value * forward[k]
        forward[i] = rest
    solution: dict[int, Any] = {}
    for i in reversed(pivots):
        rest = forward[i]
        for k, value in factors[i].items():
            if k in solution:
                rest = rest - value * solution[k]
        solution[i] = rest * factors[i][i]
    return solution
