"""A problem in discrete time: the Markov chain, and the functional of it that is to be averaged.

    x_{j+1} = next_x(t_j, x_j, xi_j)
    V_j = reward(t_j, x_j, xi_j) + (1 + decay(t_j, x_j, xi_j)) · V_{j+1},   and V_J = payoff(x_J).

The chain's value is the mean of V_0. 1 + decay is a step's discount factor, times its chance of surviving a barrier.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.jump_loop import JumpLoop
from gpu_vr._chain.kahan import Compensation
from gpu_vr._chain.problem import Problem
from gpu_vr._chain.program import build_program
from gpu_vr._chain.step import Step, whole_step
from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.settlement import DEAD
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.calculus import curvature, tangent
from gpu_vr._tracing.graph import (
    ONE,
    TIME,
    ZERO,
    Node,
    apply,
    entries,
    entry,
    exp,
    log,
    parameter,
    select,
    substitute,
    symbols,
    tainted,
    where,
)
from gpu_vr._tracing.schedule import resampled
from gpu_vr.host.paths import Program, Sampler
from gpu_vr.host.run import Run


class Tangent(NamedTuple):
    """The entries that forward mode adds to the state for one variable."""

    direction: list[Node]  # the derivative of each entry of x
    weights: list[Node]  # these multiply the plain value, as the derivative of the discount's logarithm does
    has_likelihood_ratio: bool = False


@dataclass(frozen=True, eq=False)
class Derivatives:
    """What the outputs of a chain for Greeks are. Each entry of the base's payoff has the same *quantities*."""

    base: "Chain"
    tangents: list[Tangent | None]  # for each quantity, that of its first differentiation, or None for the price
    share_a_basis: bool  # whether a control variate has one set of functions for all quantities, or one for each
    on_grid: Callable[[TimeGrid], "Chain"]
    start: Sequence[Node] = ()  # the whole state's, as graphs

    @property
    def has_price(self) -> bool:
        return self.tangents[0] is None

    @property
    def has_likelihood_ratio(self) -> bool:
        return any(tangent.has_likelihood_ratio for tangent in self.tangents if tangent)


@dataclass(frozen=True, eq=False)
class Chain:
    """``x`` is the model's state, then the contract's memory, and for Greeks the tangents.

    A *path state* is x, followed by the discount factor and by the rewards so far where these are needed.
    """

    problem: Problem
    grid: TimeGrid
    step: Step
    start: np.ndarray
    next_x: list[Node]
    payoff: list[Node]
    reward: list[Node]
    log_factor: Node  # log(1 + decay)
    decay: Node  # the step's factor less 1. The 1 would take a small rate's digits in float32.
    shape: tuple[int, ...]  # of the outputs
    derivatives: Derivatives | None = None

    @property
    def steps(self) -> int:
        return self.grid.steps

    @property
    def noise(self) -> Noise:
        return self.step.noise

    @property
    def outputs(self) -> int:
        return len(self.payoff)

    @cached_property
    def x(self) -> list[Node]:
        return entries("x", len(self.start))

    @property
    def compensation(self) -> Compensation:
        return self.problem.plain_sums.compensation(self.steps)

    def on_grid(self, grid: TimeGrid) -> "Chain":
        """The same chain on another grid, to which the problem's dates are added."""
        grid = grid.with_dates(self.problem.dates)
        return self.derivatives.on_grid(grid) if self.derivatives else discretise(self.problem, grid)

    # A chain for Greeks, and the one that it differentiates.

    @property
    def base(self) -> "Chain":
        """The chain without any derivatives."""
        return self.derivatives.base if self.derivatives else self

    @property
    def has_price_and_greeks(self) -> bool:
        return self.derivatives is not None and self.derivatives.has_price

    @property
    def quantities(self) -> int:
        """Outputs for each entry of the problem's payoff, apart from those of an adjoint sweep."""
        return len(self.derivatives.tangents) if self.derivatives else 1

    def price_columns(self) -> np.ndarray:
        """Where the prices are among the outputs."""
        return np.arange(self.base.outputs) * self.quantities

    # The path state.

    @property
    def _discounts(self) -> bool:
        return self.decay is not ZERO

    @cached_property
    def _accrues(self) -> bool:
        return any(reward is not ZERO for reward in self.reward)

    @cached_property
    def path_start(self) -> list[float]:
        """The first path state."""
        initial = list(self.start)
        if self._discounts:
            initial.append(1.0)
        if self._accrues:
            initial += [0.0] * len(self.reward)
        return initial

    @cached_property
    def path_start_graphs(self) -> list[Node]:
        """The same, with any variables. A memory that is not a number is set anew in the first step."""
        leading = self.derivatives.start if self.derivatives else self.problem.model.x0
        return [*leading, *map(parameter, self.path_start[len(leading) :])]

    @cached_property
    def path_state(self) -> list[Node]:
        return entries("x", len(self.path_start))

    def discount(self, state: Sequence[Node]) -> Node:
        return state[len(self.x)] if self._discounts else ONE

    def accrued(self, state: Sequence[Node]) -> Sequence[Node]:
        """The discounted rewards so far."""
        return state[-len(self.reward) :] if self._accrues else [ZERO] * len(self.reward)

    def advance(self, state: Sequence[Node], xi: Sequence[Node] = (), rows: np.ndarray | None = None) -> list[Node]:
        """The next path state. ``xi`` takes the place of the first draws.

        With ``rows``, it is for a program whose step j takes this chain's step ``rows[j]``.
        """
        # It is built on the path state's own symbols, and the caller's state is put in at the end.
        discount = self.discount(self.path_state)
        result = list(self.next_x)
        if self._discounts:
            result.append(discount + discount * self.decay)
        if self._accrues:
            accrued = self.accrued(self.path_state)
            result += [so_far + discount * reward for so_far, reward in zip(accrued, self.reward, strict=True)]
        if rows is not None:
            result = resampled(result, self.grid.times, rows)
        return substitute(result, [*self.path_state, *entries("xi", len(xi))], [*state, *xi])

    def value(self, state: Sequence[Node]) -> list[Node]:
        """V_0, from the last path state. Its first entry is NaN if anything on the path is not finite."""
        x = state[: len(self.x)]
        discount = self.discount(state)
        payoff = substitute(self.payoff, self.x, x)
        first, *others = (so_far + discount * last for so_far, last in zip(self.accrued(state), payoff, strict=True))
        return [tainted(first, [*x, *others]), *others]

    def back(self, later: Sequence[Node]) -> list[Node]:
        """V_j, given V_{j+1}."""
        return [reward + (1 + self.decay) * value for reward, value in zip(self.reward, later, strict=True)]

    # The step's Taylor terms in its noise, for control variates.

    def _at_zero_noise(self, derivative: Callable[..., list[Node]]) -> list[Node]:
        xi = self.noise.xi
        direction = symbols(len(xi))
        return substitute(derivative(self.next_x, xi, direction), [*xi, *direction], [ZERO] * len(xi) + xi)

    def linear_move(self) -> list[Node]:
        """The step's first derivative along the noise, at zero noise: diffusion·xi·√dt for Euler's scheme."""
        return self._at_zero_noise(tangent)

    def quadratic_move(self) -> list[Node]:
        """Its second derivative, which is zero for Euler's scheme."""
        return self._at_zero_noise(curvature)

    # Programs for the path kernel.

    @property
    def jump_loop(self) -> JumpLoop | None:
        problem = self.problem
        if not (problem.jumps_in_a_loop and problem.model.jumps):
            return None
        terms = problem.terms
        model = problem.model
        has_dates = len(terms.memory.entries) > len(terms.lots) or model.impulses is not None
        is_start_drawn = model.random_start is not None
        return JumpLoop(problem.model.jumps, terms.inside, self.grid, has_dates, is_start_drawn, problem.turns_a_path)

    @property
    def weight(self) -> Node | None:
        """The entry of the path state that is zero once a path has left a barrier, if there is one."""
        return self.discount(self.path_state) if self.problem.terms.inside and self._discounts else None

    def _program(self, results: list[Node]) -> Program:
        next_state = self.advance(self.path_state)
        return build_program(self, self.path_start, next_state, results, jumps=self.jump_loop, weight=self.weight)

    @cached_property
    def program(self) -> Program:
        """Plain Monte Carlo: its outputs are a path's V_0."""
        return self._program(self.value(self.path_state))

    @cached_property
    def program_with_martingales(self) -> Program:
        """The problem's martingales follow V_0."""
        martingales = self.problem.martingales
        return self._program(self.value(self.path_state) + martingales) if martingales else self.program

    @cached_property
    def forward(self) -> Program:
        """The Markov chain alone: its outputs are the last x."""
        return build_program(
            self, self.start, self.next_x, self.x, compensation=Compensation.NONE, jumps=self.jump_loop
        )

    @cached_property
    def forward_with_survival(self) -> Program:
        """x is followed by the chance of having stayed inside a barrier."""
        alive = entry("x", len(self.x))
        next_state = [*self.next_x, alive * self.step.started([self.step.settlement.survival])[0]]
        return build_program(
            self, [*self.start, 1], next_state, [], compensation=Compensation.NONE, jumps=self.jump_loop
        )

    def with_its_start(self) -> tuple[list[Node], list[Node]]:
        """A start and a step for x, followed where the start is random by a copy of that."""
        model = self.problem.model
        start = self.path_start_graphs[: len(self.x)]
        if not model.random_start:
            return start, self.next_x
        copy = entries("x", model.dimension, len(self.x))
        drawn = self.step.started(model.x)
        return start + model.x0, self.next_x + [
            where(self.grid.first_step, *pair) for pair in zip(drawn, copy, strict=True)
        ]

    def plain_sampler(self, run: Run, stream: int) -> Sampler:
        return Sampler(self.program, run.dtype, run.seed, stream)


ChainBuilder = Callable[[TimeGrid, int], Chain]  # from a grid and a jump span


def step_means(
    problem: Problem, grid: TimeGrid, next_x: list[Node], running: list[Node]
) -> tuple[Node, Node, list[Node]]:
    """For one step: the discount factor's logarithm, that factor less 1, and the discounted ``running`` rates' means.

    The integrals are by the left-point rule, or by the trapezoidal one where the scheme or the problem asks for that.
    """
    at_start = [problem.rate, *running]
    if problem.scheme.order == 1 and not problem.reduces_bias:
        log_discount = -(problem.rate * grid.dt)
        return log_discount, apply("expm1", log_discount), running

    rate_at_end, *running_at_end = substitute(at_start, [TIME, *entries("x", len(next_x))], [grid.end, *next_x])
    if problem.reduces_bias:
        at_start = substitute(at_start, [TIME], [grid.beginning])
    rate, *running = at_start
    log_discount = -(0.5 * (rate + rate_at_end) * grid.dt)
    decay = apply("expm1", log_discount)
    means = [0.5 * (now + (1 + decay) * then) for now, then in zip(running, running_at_end, strict=True)]
    return log_discount, decay, means


def discretise(problem: Problem, grid: TimeGrid, jump_span: int = 0, half_step: Step | None = None) -> Chain:
    """The problem's chain on a grid that holds the contract's dates. ``whole_step`` explains the last arguments."""
    step = whole_step(problem, grid, jump_span, half_step)
    next_x, survival, paid_at_start, paid_on_exit, paid_at_end, before_impulse, exit_time = step.settlement
    log_discount, decay, running = step_means(problem, grid, before_impulse, problem.running)

    time_lost = (1 - survival) * ((1 - exit_time) * grid.dt)  # a path that leaves a barrier earns nothing after that
    rewards = []
    for rate, at_start, on_exit, at_end in zip(running, paid_at_start, paid_on_exit, paid_at_end, strict=True):
        paid = at_start + exp(exit_time * log_discount) * on_exit + (1 + decay) * at_end
        rewards.append(rate * grid.dt + (paid - time_lost * rate))

    log_factor = log_discount
    if survival is not ONE:
        log_factor = log_discount + log(survival)
        decay = select(survival, DEAD, -1, decay - (1 + decay) * (1 - survival))  # the weight ends at exactly zero
    log_factor, decay, *started = step.started([log_factor, decay, *next_x, *rewards])
    next_x, rewards = started[: len(next_x)], started[len(next_x) :]
    return Chain(
        problem, grid, step, problem.start, next_x, problem.payoff, rewards, log_factor, decay, problem.terms.shape
    )


def chains_of(problem: Problem) -> ChainBuilder:
    """The problem's chains. Each is built only once."""
    return functools.cache(functools.partial(discretise, problem))
