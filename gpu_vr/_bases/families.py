"""The functions behind each kind of basis."""

import inspect
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_vr._bases.features import Family, Setting, cell_digit
from gpu_vr._bases.kinks import Guard
from gpu_vr._bases.smoothing import has_kinks, smoothed_payoff
from gpu_vr._tracing.graph import ONE, ZERO, Node, finite, inputs, parameter, sqrt, symbols
from gpu_vr._tracing.trace import shaped, trace


def _takes_three(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(0, 0)
    except TypeError:
        return True
    except ValueError:  # some built-in functions have no signature
        pass
    return False


@dataclass(frozen=True)
class OwnFunctions(Family):
    functions: Callable[..., Any]

    def __str__(self) -> str:
        return f"Basis({getattr(self.functions, '__name__', '...')})"

    def nodes(self, setting: Setting, entry: int) -> list[Node]:
        x = shaped(setting.model.x, setting.model.shape)
        arguments: dict[str, Any] = {"t": setting.time, "x": x}
        if (memory := setting.chain.problem.terms.memory) and _takes_three(self.functions):
            arguments["a"] = shaped(memory, setting.chain.problem.terms.memory_shape)
        return list(trace(self.functions, "basis", labels=setting.model.labels, flatten=True, **arguments).flat)

    def own(self, setting: Setting) -> list[list[Node]]:
        return [self.nodes(setting, 0)]


@dataclass(frozen=True)
class Joined(Family):
    first: Family
    second: Family

    def __str__(self) -> str:
        return f"{self.first} + {self.second}"

    def nodes(self, setting: Setting, entry: int) -> list[Node]:
        return self.first.nodes(setting, entry) + self.second.nodes(setting, entry)

    def reads_payoff(self) -> bool:
        return self.first.reads_payoff() or self.second.reads_payoff()

    def own(self, setting: Setting) -> list[list[Node]]:
        return self.first.own(setting) + self.second.own(setting)

    def partition(self, setting: Setting) -> tuple[Node, int]:
        (outer, outer_cells), (inner, inner_cells) = self.first.partition(setting), self.second.partition(setting)
        return outer * inner_cells + inner, outer_cells * inner_cells


@dataclass(frozen=True)
class Monomials(Family):
    degree: int
    payoff: bool

    def __str__(self) -> str:
        return f"Polynomial({self.degree}, payoff=True)" if self.payoff else f"Polynomial({self.degree})"

    def nodes(self, setting: Setting, entry: int) -> list[Node]:
        z = setting.standard
        self.require_few_functions(math.comb(len(z) + self.degree, len(z)))
        monomials: dict[tuple[int, ...], Node] = {(): ONE}
        for degree in range(1, self.degree + 1):
            for axes in itertools.combinations_with_replacement(range(len(z)), degree):
                monomials[axes] = monomials[axes[:-1]] * z[axes[-1]]
        # Of columns that are nearly dependent, the QR keeps the earlier. The payoff extrapolates best.
        if not self.payoff:
            return list(monomials.values())
        payoff = setting.chain.problem.payoff[entry]
        first = finite(payoff)  # it need not be defined before T
        if has_kinks([payoff]):
            setting.guards.append(guard := Guard(symbols(1)[0], first, self.degree))
            first = first * guard.gate
        return [first, *monomials.values()]

    def reads_payoff(self) -> bool:
        return self.payoff


@dataclass(frozen=True)
class MonomialsOnCells(Monomials):
    cells: np.ndarray
    box: tuple[np.ndarray, np.ndarray]
    labels: Sequence[list[Hashable] | None]  # of the cells and of the box's ends

    def __str__(self) -> str:
        return f"Piecewise({self.degree}, cells={self.cells.tolist()}, box={tuple(end.tolist() for end in self.box)})"

    def partition(self, setting: Setting) -> tuple[Node, int]:
        cell = ZERO
        counts, lows, highs = setting.model.per_axis(self.cells, self.box, self.labels)
        for x, count, low, high in zip(setting.model.x, counts.tolist(), lows, highs, strict=True):
            if count > 1:
                position = (x - parameter(low)) * parameter(count / (high - low))
                cell = cell * parameter(count) + cell_digit(position, parameter(count - 1))
        return cell, math.prod(counts.tolist())


class SmoothedPayoff(Family):
    def __str__(self) -> str:
        return "SmoothMax()"

    def nodes(self, setting: Setting, entry: int) -> list[Node]:
        return [ONE, *smoothed_payoff(setting, entry)]

    def reads_payoff(self) -> bool:
        return True


@dataclass(frozen=True)
class SmoothedTimesDrivers(SmoothedPayoff):
    """The smoothed payoff times each entry of x that only drives the noise of others, such as a volatility."""

    axes: list[int]

    def __str__(self) -> str:
        return f"SmoothMax() × x{self.axes}"

    def nodes(self, setting: Setting, entry: int) -> list[Node]:
        smooth, paid = smoothed_payoff(setting, entry), sorted(inputs([setting.chain.problem.payoff[entry]], "x"))
        bases = [*smooth, *(setting.standard[i] for i in paid)]
        # A bounded factor cannot blow up on the rare path where both it and the payoff are large.
        factors = [z / sqrt(4 + z * z) for z in (setting.standard[axis] for axis in self.axes)]
        return [*smooth, *(factor * base for factor in factors for base in bases)]
