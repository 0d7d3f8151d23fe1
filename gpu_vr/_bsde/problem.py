"""A BSDE as graphs: its forward problem, its terminal condition, and its driver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._chain.problem import Problem, Statement
from gpu_vr._model.contracts import Contract
from gpu_vr._model.sde import SDE, Dynamics
from gpu_vr._schemes.custom import Scheme
from gpu_vr._tracing.calculus import gradient
from gpu_vr._tracing.graph import TIME, TYPICAL, Node, dot, entries, evaluate, inputs, parameter, select, substitute
from gpu_vr._tracing.trace import shaped, trace
from gpu_vr.host.errors import ModelError

_LARGEST_EXPONENT = 30  # an amplification beyond this rules the run out in any case


class Truncation(NamedTuple):
    """The bounds that the fitted y and z are held within."""

    y_low: float
    y_high: float
    z_low: float
    z_high: float

    @classmethod
    def of(cls, y_bounds: object, z_bounds: object) -> "Truncation":
        """Check a user's arguments."""
        ends = []
        for name, value in (("y_bounds", y_bounds), ("z_bounds", z_bounds)):
            low, high = _checks.pair(name, (None, None) if value is None else value, finite=False)
            if low.ndim or high.ndim:
                raise ValueError(f"{name} must be two numbers (low, high), not {value!r}")
            ends += [float(low), float(high)]
        return cls(*ends)


def _truncated(node: Node, low: float, high: float) -> Node:
    if low > -np.inf:
        node = select(node, parameter(low), parameter(low), node)
    if high < np.inf:
        node = select(parameter(high), node, parameter(high), node)
    return node


def _unknowns(model: Dynamics) -> list[Node]:
    return entries("x", 1 + model.noises, model.dimension)


def _scalar(nodes: np.ndarray, name: str) -> Node:
    if nodes.size != 1:
        raise ModelError(f"{name} has shape {nodes.shape}. It must return a scalar: use np.sum or an index.")
    return nodes.item()


class UsersFunctions(NamedTuple):
    driver: object
    terminal: object

    def traced(self, model: Dynamics) -> list[Node]:
        """The two as graphs."""
        x = shaped(model.x, model.shape)
        y, *z = _unknowns(model)
        terminal = _scalar(trace(self.terminal, "terminal", labels=model.labels, x=x), "terminal")
        driver = trace(
            self.driver, "driver", labels=model.labels, t=model.origin + TIME, x=x, y=y, z=shaped(z, model.noise_shape)
        )
        return [_scalar(driver, "driver"), terminal]


@dataclass(frozen=True, eq=False)
class Bsde:
    """The driver is a graph in t and in a point (x, y, z)."""

    forward: Problem  # with a payoff of zero
    driver: Node
    terminal: Node
    truncation: Truncation
    users_functions: UsersFunctions

    @classmethod
    def of(cls, sde: SDE, scheme: str | Scheme, driver: object, terminal: object, truncation: Truncation) -> "Bsde":
        if isinstance(terminal, Contract):
            raise ModelError("terminal must be a function of x. Put what it needs of the path into the SDE's state.")
        forward = Problem.of(Statement(sde, scheme, payoff=0))
        if forward.model.jumps:
            raise ModelError(
                "solve_bsde takes no jumps. With a driver that is linear in y, use expectation with a discount."
            )
        if forward.model.random_start:
            raise ModelError(
                "solve_bsde takes no Random start, as y0 belongs to one x0. Start there, and read y(t, x)."
            )
        if forward.draws_of_an_impulse:
            raise ModelError("solve_bsde takes no impulses with draws, as z could not hedge them. Set normals=0.")
        forward = replace(forward, scheme=forward.scheme._replace(keeps_draws=True))  # z has an entry for each draw
        functions = UsersFunctions(driver, terminal)
        traced_driver, traced_terminal = functions.traced(forward.model)
        return cls(forward, traced_driver, traced_terminal, truncation, functions)

    @property
    def model(self) -> Dynamics:
        return self.forward.model

    @property
    def unknowns(self) -> list[Node]:
        """y, and then z."""
        return _unknowns(self.model)

    @property
    def driver_reads_z(self) -> bool:
        _, *z = self.unknowns
        return not inputs([self.driver], "x").isdisjoint(node.index for node in z)

    @cached_property
    def is_linear_in_z(self) -> bool:
        _, *z = self.unknowns
        return inputs(gradient(self.driver, z), "x").isdisjoint(node.index for node in z)

    @cached_property
    def without_driver(self) -> Problem:
        """The mean of the terminal condition."""
        return self.forward.with_terms(payoff=[self.terminal])

    @cached_property
    def with_driver_as_reward(self) -> Problem:
        """The same, with the driver at fixed y and z as a running reward. It shows how the BSDE depends on time."""
        fixed = [parameter(TYPICAL)] * len(self.unknowns)
        return self.without_driver.with_terms(running=self.at([self.driver], fixed))

    def at(self, nodes: Sequence[Node], y_and_z: Sequence[Node]) -> list[Node]:
        return substitute(nodes, self.unknowns, y_and_z)

    def y_and_z(self, u: Node) -> list[Node]:
        """For a function u of x: itself and ∇u·σ, within their bounds."""
        y_low, y_high, z_low, z_high = self.truncation
        slopes = gradient(u, self.model.x)
        z = self.model.loadings([dot(column, slopes) for column in self.model.columns])
        return [_truncated(u, y_low, y_high), *(_truncated(each, z_low, z_high) for each in z)]

    def amplified(self, size: float) -> float:
        """What a rare prize of that size may be worth. A driver κ·|z|²/2 takes the mean of exp(κ·g), and not of g."""
        model = self.model
        z = np.array([-1, 0, 1]) * size / np.sqrt(model.T * model.noises)
        (y,) = evaluate([self.terminal], model.start)
        below, centre, above = evaluate([self.driver], [*model.start, y, *[z] * model.noises])[0]
        second_difference = float(np.nan_to_num(abs(below + above - 2 * centre)))
        exponent = min(second_difference * model.T / size, _LARGEST_EXPONENT)  # κ times the size
        return size * math.expm1(exponent) / exponent if exponent else size
