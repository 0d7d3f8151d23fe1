"""A contract as graphs: its memory, and what one step does to that and pays.

The memory follows the model's entries in the state. A barrier needs none: the chance of surviving a step multiplies the
discount, which has less variance than killing paths, and keeps the value continuous in x.
"""

from typing import Any, NamedTuple

import numpy as np

from gpu_vr._model import bridge
from gpu_vr._model.contracts import Barrier, Extremes, Path
from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.sde import Dynamics
from gpu_vr._tracing.calculus import gradient
from gpu_vr._tracing.graph import (
    ONE,
    TIME,
    ZERO,
    Node,
    entries,
    evaluate,
    inputs,
    literal,
    maximum,
    minimum,
    select,
    substitute,
)
from gpu_vr._tracing.trace import shaped, trace
from gpu_vr.host.errors import ModelError

_DATE_ROUNDING = 1e-6  # of T, for a last date that was summed or kept in float32
DEAD = 1e-30  # a chance of survival


class Settlement(NamedTuple):
    """One step. What is paid has been weighted by the chance of living to it, but not discounted."""

    following: list[Node]  # the model's entries, and then the memory
    survival: Node
    at_start: list[Node]
    within: list[Node]
    at_end: list[Node]
    lived: Node = literal(0.5)  # the mean share of the step, for a path that left


class Terms:
    def __init__(self, model: Dynamics, contract: Any, running: np.ndarray) -> None:
        self.model, self.dates, self.inside, self.watched = model, np.empty(0), list[Node](), ZERO
        self.begun: list[Node] = []  # the memory at the start, as a function of x
        self.update: list[Node] = []
        self.memory_shape: tuple[int, ...] = (-1,)
        self.is_sharpened = False  # see `Problem.sharpen`
        parts = {"running": running}
        if isinstance(contract, Barrier):
            self.inside, parts["rebate"] = self._boundaries(contract.inside), model.trace(contract.rebate, "rebate")
            contract = contract.payoff
        self.has_extremes = isinstance(contract, Extremes)
        if isinstance(contract, Path):
            parts |= self._of_path(contract)
        elif isinstance(contract, Extremes):
            parts["payoff"] = self._of_extremes(contract)
        else:
            parts["payoff"] = self._of_x(contract, "payoff")
        self.memory = entries("x", len(self.begun), model.dimension)
        self.start = np.append(model.start, evaluate(self.begun, model.start))
        try:
            self.shape: tuple[int, ...] = np.broadcast_shapes(*(part.shape for part in parts.values()))
        except ValueError:
            shapes = " and ".join(f"{name} has shape {part.shape}" for name, part in parts.items() if part.ndim)
            raise ModelError(f"{shapes}. Make them the same, or make one a scalar.") from None
        self.payoff, self.running, self.cashflow, self.rebate = (
            list(np.broadcast_to(parts.get(name, np.array(ZERO)), self.shape).flat)
            for name in ("payoff", "running", "cashflow", "rebate")
        )
        self.is_plain = not (self.inside or self.begun)

    def _of_x(self, function: Any, name: str, **more: np.ndarray) -> np.ndarray:
        x = shaped(self.model.x, self.model.shape)
        return trace(function, name, labels=self.model.labels, flatten=False, x=x, **more)

    def _boundaries(self, inside: Any) -> list[Node]:
        x = shaped(self.model.x, self.model.shape)
        found = list(trace(inside, "inside", labels=self.model.labels, flatten=True, t=self.model.time, x=x).flat)
        if any(inputs([node], "x") and set(gradient(node, self.model.x)) == {ZERO} for node in found):
            raise ModelError(
                "inside gives a truth value or a step. It must give a distance that is positive inside, as x - 90 is."
            )
        # The nearest of several boundaries is each of them, since a step may cross one that is not the nearest yet.
        result: list[Node] = []
        while found:
            node = found.pop(0)
            absolute = node.op == "sub" and node.args[1].op == "abs" and node.args[1].value is None
            if node.op == "min" and node.value is None:
                found += node.args
            elif absolute:
                result += [node.args[0] - node.args[1].args[0], node.args[0] + node.args[1].args[0]]
            else:
                result.append(node)
        return result

    def _of_path(self, path: Path) -> dict[str, np.ndarray]:
        T, start = self.model.T, self._of_x(path.start, "start")
        if len(outside := path.dates[(path.dates < 0) | (path.dates > T * (1 + _DATE_ROUNDING))]):
            raise ValueError(f"dates must lie between 0 and T = {T:g}, but one is {outside[0]:g}. Drop it, or raise T.")
        self.dates, self.begun = np.where(path.dates > T * (1 - _DATE_ROUNDING), T, path.dates), list(start.flat)
        a = shaped(entries("x", start.size, self.model.dimension), start.shape)
        update = a if path.update is None else self.model.trace(path.update, "update", a=a)
        if update.shape != start.shape:
            raise ModelError(
                f"update returns shape {update.shape}, but the memory has start's shape {start.shape}. It cannot "
                "change shape: give start as many numbers as update returns."
            )
        self.update, self.memory_shape = list(update.flat), start.shape
        cashflow = self.model.trace(0 if path.cashflow is None else path.cashflow, "cashflow", a=a)
        return {"payoff": self._of_x(path.payoff, "payoff", a=a), "cashflow": cashflow}

    def _of_extremes(self, contract: Extremes) -> np.ndarray:
        watched = shaped(self.model.x, self.model.shape) if contract.of is None else self.model.trace(contract.of, "of")
        if watched.size != 1:
            raise ModelError(
                f"Extremes watches a scalar, not shape {watched.shape}. Pass one, as in of=lambda t, x: x[0]."
            )
        self.watched = watched.item()
        self.begun = substitute([self.watched] * 2, [TIME], [0])
        low, high = (np.array(node) for node in entries("x", 2, self.model.dimension))
        return self._of_x(contract.payoff, "payoff", low=low, high=high)

    def nodes(self) -> list[Node]:
        """All that a plain payoff does not have."""
        if self.is_plain:
            return []
        return [*self.begun, *self.update, *self.cashflow, *self.inside, *self.rebate, self.watched]

    def _on_a_date(self, flag: Node, t: Node, x: list[Node], memory: list[Node]) -> tuple[list[Node], list[Node]]:
        """The cashflows and the memory after them, if the flag is set."""
        old, count = [TIME, *self.model.x, *self.memory], len(self.cashflow)
        new = substitute([*self.cashflow, *self.update], old, [t, *x, *memory])
        kept = [ZERO] * count + memory
        chosen = [select(0, flag, yes, no) for yes, no in zip(new, kept, strict=True)]
        return chosen[:count], chosen[count:]

    def settle(self, grid: TimeGrid, moved: list[Node], jumped: list[Node], draws: list[Node]) -> Settlement:
        """``moved`` is the model's state at the step's end, and ``jumped`` that after its jumps. ``draws`` are free."""
        model, nothing, memory = self.model, [ZERO] * len(self.payoff), self.memory
        if self.is_plain:
            return Settlement(jumped, ONE, nothing, nothing, nothing)
        is_first = grid.per_step((np.arange(grid.steps) == 0) * 1.0)
        if self.inside and not (evaluate(self.inside, model.start) > 0).all():
            at_once = [select(0, is_first, rebate, 0) for rebate in self.rebate]
            return Settlement([*model.x, *memory], ZERO, at_once, nothing, nothing, ZERO)

        # What begins as a function of x is set in the first step, so that a delta sees it.
        memory = [
            select(0, is_first, first, a) if first.value is None else a
            for first, a in zip(self.begun, memory, strict=True)
        ]
        at_start, at_end = nothing, nothing
        if 0 in self.dates:
            at_start, memory = self._on_a_date(is_first, ZERO, model.x, memory)
        if (later := self.dates[self.dates > 0]).size:
            is_date = np.isin(np.arange(1, grid.steps + 1), np.rint(grid.position(later)))
            at_end, memory = self._on_a_date(grid.per_step(is_date * 1.0), grid.next, jumped, memory)
        if self.has_extremes:
            low, high = bridge.extremes(model, grid, self.watched, moved, jumped, draws)
            read = inputs(self.payoff, "x")
            pairs = zip(self.memory, memory, (minimum(memory[0], low), maximum(memory[1], high)), strict=True)
            memory = [new if a.index in read else old for a, old, new in pairs]
        if not self.inside:
            return Settlement([*jumped, *memory], ONE, at_start, nothing, at_end)

        survival, rebates, lived = bridge.leaving(
            model, grid, self.inside, self.rebate, moved, jumped, self.is_sharpened
        )
        # A path that has left counts for nothing. It stays where it was, since the model may be undefined outside.
        following = [select(survival, DEAD, x, new) for x, new in zip(model.x, jumped, strict=True)]
        return Settlement(
            [*following, *memory],
            survival,
            at_start,
            rebates,
            [select(0, survival, survival * paid, 0) for paid in at_end],
            lived,
        )
