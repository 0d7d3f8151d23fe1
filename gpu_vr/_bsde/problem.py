"""A BSDE as graphs: its forward problem, whose payoff is the terminal condition, and its driver."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_vr._chain.chain import Problem
from gpu_vr._model.contracts import Barrier, Extremes, Path
from gpu_vr._model.sde import SDE, Dynamics
from gpu_vr._schemes.catalogue import Scheme
from gpu_vr._tracing.calculus import gradient
from gpu_vr._tracing.graph import TIME, Node, dot, entries, evaluate, inputs, parameter, select, substitute
from gpu_vr._tracing.trace import shaped, trace
from gpu_vr.host.errors import ModelError

_LARGEST_EXPONENT = 30
_TYPICAL = 0.7  # for y and z where only time matters; not zero, which would hide their coefficients


def _scalar(nodes: np.ndarray, name: str) -> Node:
    if nodes.size != 1:
        raise ModelError(f"{name} has shape {nodes.shape}. It must return a scalar: use np.sum or an index.")
    return nodes.item()


def unknowns(model: Dynamics) -> list[Node]:
    """y and then z. A driver takes a point (x, y, z)."""
    return entries("x", 1 + model.noises, model.dimension)


def traced(model: Dynamics, driver: Any, terminal: Any) -> tuple[Node, Node]:
    x, (y, *z) = shaped(model.x, model.shape), unknowns(model)
    last = _scalar(trace(terminal, "terminal", labels=model.labels, x=x), "terminal")
    rate = trace(driver, "driver", labels=model.labels, t=TIME, x=x, y=y, z=shaped(z, model.noise_shape))
    return _scalar(rate, "driver"), last


class Bounds(NamedTuple):
    y_low: float
    y_high: float
    z_low: float
    z_high: float


def _held(node: Node, low: float, high: float) -> Node:
    if low > -np.inf:
        node = select(node, parameter(low), parameter(low), node)
    return select(parameter(high), node, parameter(high), node) if high < np.inf else node


class Bsde:
    def __init__(self, sde: SDE, scheme: str | Scheme, driver: Any, terminal: Any, bounds: Bounds) -> None:
        if isinstance(terminal, Path | Barrier | Extremes):
            raise ModelError("terminal must be a function of x. Put what it needs of the path into the SDE's state.")
        self.forward, self.bounds, self.given = Problem(sde, scheme, 0), bounds, (driver, terminal)
        self.model = model = self.forward.model
        if model.jumps:
            raise ModelError(
                "solve_bsde takes no jumps. With a driver that is linear in y, use expectation with a discount."
            )
        self.forward.scheme = self.forward.scheme._replace(keeps_draws=True)
        self.driver, self.terminal = traced(model, driver, terminal)

    @cached_property
    def bends_in_z(self) -> bool:
        z = unknowns(self.model)[1:]
        return not inputs(gradient(self.driver, z), "x").isdisjoint(node.index for node in z)

    def amplified(self, size: float) -> float:
        """What a rare prize of that size may be worth. A driver κ|z|²/2 takes the mean of exp(κ·g), not of g."""
        model = self.model
        lengths = np.array([-1, 0, 1]) * size / np.sqrt(model.T * model.noises)
        point = [*model.start, evaluate([self.terminal], model.start)[0], *[lengths] * model.noises]
        below, centre, above = evaluate([self.driver], point)[0]
        exponent = min(float(np.nan_to_num(abs(below + above - 2 * centre))) * model.T / size, _LARGEST_EXPONENT)
        return size * math.expm1(exponent) / exponent if exponent else size

    def as_expectation(self, with_driver: bool = False) -> Problem:
        """Of the terminal condition. The driver, at fixed y and z, can stand as a reward to show its dates."""
        problem, terms, others = copy.copy(self.forward), copy.copy(self.forward.terms), unknowns(self.model)
        problem.terms = terms
        problem.payoff = problem.asked_payoff = terms.payoff = [self.terminal]
        if with_driver:
            problem.running = terms.running = substitute([self.driver], others, [parameter(_TYPICAL)] * len(others))
        return problem

    def y_and_z(self, u: Node) -> list[Node]:
        """For a function u of x: itself and ∇u·σ, within their bounds."""
        model, bounds, slopes = self.model, self.bounds, gradient(u, self.model.x)
        z = model.loadings([dot(column, slopes) for column in model.columns])
        return [_held(u, bounds.y_low, bounds.y_high), *(_held(each, bounds.z_low, bounds.z_high) for each in z)]

    def at(self, nodes: Sequence[Node], y_and_z: Sequence[Node]) -> list[Node]:
        return substitute(nodes, unknowns(self.model), y_and_z)
