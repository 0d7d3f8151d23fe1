"""The functions behind each kind of basis."""

import inspect
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_vr._bases.context import ROW_TIME, Context
from gpu_vr._bases.features import Family, cell_digit
from gpu_vr._bases.kinks import Gate
from gpu_vr._bases.smoothing import has_kinks, smoothed_payoff
from gpu_vr._chain.problem import Problem
from gpu_vr._tracing.graph import ONE, ZERO, Node, finite, inputs, parameter, sqrt, symbols
from gpu_vr._tracing.trace import shaped, trace


def _needs_more_than_t_and_x(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind("t", "x")
    except TypeError:
        return True
    except ValueError:  # some built-in functions have no signature
        pass
    return False


@dataclass(frozen=True)
class OwnFunctions(Family):
    function: Callable[..., Any]

    def __str__(self) -> str:
        return f"Basis({getattr(self.function, '__name__', '...')})"

    def _traced(self, problem: Problem) -> list[Node]:
        model = problem.model
        memory = problem.terms.memory
        arguments: dict[str, Any] = {"t": model.origin + ROW_TIME, "x": shaped(model.x, model.shape)}
        if memory.entries and _needs_more_than_t_and_x(self.function):
            arguments["a"] = memory.as_argument
        return list(trace(self.function, "basis", labels=model.labels, flatten=True, **arguments).flat)

    def functions(self, context: Context, entry: int) -> list[Node]:
        return self._traced(context.problem)

    def users_functions(self, problem: Problem) -> list[list[Node]]:
        return [self._traced(problem)]


@dataclass(frozen=True)
class Joined(Family):
    first: Family
    second: Family

    def __str__(self) -> str:
        return f"{self.first} + {self.second}"

    def functions(self, context: Context, entry: int) -> list[Node]:
        return self.first.functions(context, entry) + self.second.functions(context, entry)

    def reads_payoff(self) -> bool:
        return self.first.reads_payoff() or self.second.reads_payoff()

    def users_functions(self, problem: Problem) -> list[list[Node]]:
        return self.first.users_functions(problem) + self.second.users_functions(problem)

    def partition(self, context: Context) -> tuple[Node, int]:
        outer, outer_cells = self.first.partition(context)
        inner, inner_cells = self.second.partition(context)
        return outer * inner_cells + inner, outer_cells * inner_cells


@dataclass(frozen=True)
class Monomials(Family):
    degree: int
    payoff: bool

    def __str__(self) -> str:
        return f"Polynomial({self.degree}, payoff=True)" if self.payoff else f"Polynomial({self.degree})"

    def functions(self, context: Context, entry: int) -> list[Node]:
        z = context.standardised
        self.require_few_functions(math.comb(len(z) + self.degree, len(z)))
        monomials: dict[tuple[int, ...], Node] = {(): ONE}
        for degree in range(1, self.degree + 1):
            for axes in itertools.combinations_with_replacement(range(len(z)), degree):
                monomials[axes] = monomials[axes[:-1]] * z[axes[-1]]
        if not self.payoff:
            return list(monomials.values())
        payoff = context.problem.payoff[entry]
        function = finite(payoff)  # it need not be defined before T
        if has_kinks([payoff]):
            (symbol,) = symbols(1)
            context.gates.append(Gate(symbol, function, self.degree))
            function = function * symbol
        # Of columns that are nearly dependent, the QR keeps the earlier. The payoff extrapolates best.
        return [function, *monomials.values()]

    def reads_payoff(self) -> bool:
        return self.payoff


@dataclass(frozen=True)
class MonomialsOnCells(Monomials):
    cells: np.ndarray
    box: tuple[np.ndarray, np.ndarray]
    labels: Sequence[list[Hashable] | None]  # of the cells and of the box's ends

    def __str__(self) -> str:
        return f"Piecewise({self.degree}, cells={self.cells.tolist()}, box={tuple(end.tolist() for end in self.box)})"

    def partition(self, context: Context) -> tuple[Node, int]:
        cell = ZERO
        counts, lows, highs = context.model.per_axis(self.cells, self.box, self.labels)
        for x, count, low, high in zip(context.model.x, counts.tolist(), lows, highs, strict=True):
            if count > 1:
                position = (x - parameter(low)) * parameter(count / (high - low))
                cell = cell * parameter(count) + cell_digit(position, parameter(count - 1))
        return cell, math.prod(counts.tolist())


class SmoothedPayoff(Family):
    def __str__(self) -> str:
        return "SmoothMax()"

    def functions(self, context: Context, entry: int) -> list[Node]:
        return [ONE, *smoothed_payoff(context, entry)]

    def reads_payoff(self) -> bool:
        return True


@dataclass(frozen=True)
class SmoothedTimesDrivers(SmoothedPayoff):
    """The smoothed payoff times each entry of x that only drives the noise of others, such as a volatility."""

    axes: list[int]

    def __str__(self) -> str:
        return f"SmoothMax() × x{self.axes}"

    def functions(self, context: Context, entry: int) -> list[Node]:
        smooth = smoothed_payoff(context, entry)
        paid_on = [context.standardised[i] for i in sorted(inputs([context.problem.payoff[entry]], "x"))]
        drivers = [context.standardised[i] for i in self.axes]
        # A bounded factor cannot blow up on the rare path where both it and the payoff are large.
        factors = [z / sqrt(4 + z * z) for z in drivers]
        return [*smooth, *(factor * function for factor in factors for function in smooth + paid_on)]
