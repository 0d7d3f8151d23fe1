"""A problem in discrete time: the Markov chain and the functional of it that is to be averaged."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpu_vr._problem.compensation import Compensation
from gpu_vr._problem.grid import TimeGrid
from gpu_vr._problem.noise import Noise
from gpu_vr._problem.program import build_program
from gpu_vr._problem.schemes import Scheme, as_stepper, discretise
from gpu_vr._problem.sde import SDE, Dynamics
from gpu_vr._tracing.calculus import curvature, tangent
from gpu_vr._tracing.graph import ONE, TIME, ZERO, Node, apply, entries, substitute, symbols, tainted
from gpu_vr._tracing.packing import pack_graph
from gpu_vr._tracing.schedule import resampled
from gpu_vr._tracing.trace import shaped, trace
from gpu_vr.host.errors import ModelError
from gpu_vr.host.paths import Launcher, Program, Sampler
from gpu_vr.host.run import Purpose, Run

MAX_OUTPUTS = 1024
_SNAPSHOTS = 32  # at least, along a pilot path of that many steps
_PILOT_PATHS = 2048  # these give a spread to a few percent


class Problem:
    """A traced model, payoff, discount rate and running reward, with a scheme but no grid yet."""

    def __init__(self, sde: SDE, scheme: str | Scheme, payoff: Any, discount: Any = None, running: Any = None) -> None:
        self._given = sde, scheme, payoff, discount, running
        self.model = model = Dynamics(sde)
        self.scheme = as_stepper(scheme)
        values = trace(payoff, "payoff", labels=model.labels, x=shaped(model.x, model.shape))
        rewards = np.array(ZERO) if running is None else model.trace(running, "running")
        try:
            values, rewards = np.broadcast_arrays(values, rewards)
        except ValueError:
            raise ModelError(
                f"running has shape {rewards.shape} and payoff has shape {values.shape}. Make them the same, or make "
                "one a scalar."
            ) from None
        if not 0 < values.size <= MAX_OUTPUTS:
            raise ModelError(f"payoff returns {values.size:,} values. It must return from 1 to {MAX_OUTPUTS:,}.")
        self.shape: tuple[int, ...] = values.shape
        self.payoff: list[Node] = list(values.flat)
        self.running: list[Node] = list(rewards.flat)
        if isinstance(discount, int | float) and not math.isfinite(discount):
            raise ValueError(f"discount must be a finite rate or a function discount(t, x), not {discount}")
        rate = np.array(ZERO) if discount is None else model.trace(discount, "discount")
        if rate.size != 1:
            raise ModelError(f"discount has shape {rate.shape}. It must be a scalar rate: pick or sum the entries.")
        self.rate: Node = rate.item()
        # The most steps that need no compensated sums: in noiseless entries, and in the others.
        self.uncompensated_steps = math.inf, math.inf

    def traced_again(self) -> "Problem":
        return Problem(*self._given)

    def nodes(self) -> list[Node]:
        """All that was traced, except a custom scheme's step."""
        model = self.model
        return [*model.drift, *itertools.chain(*model.columns, *model.root), *self.payoff, *self.running, self.rate]

    def identity(self, grid: TimeGrid, *more: Node) -> list[object]:
        """What tells this problem from another in a checkpoint: what the user gave, not the code made from it."""
        model, scheme, nodes = self.model, self.scheme, [*self.nodes(), *more]
        if scheme.name == "custom":
            nodes += self.chain(grid).following
        return [
            model.start,
            model.T,
            grid.identity,
            scheme.name,
            scheme.noise,
            scheme.order,
            *pack_graph(nodes).values(),
        ]

    def chain(self, steps: int | np.ndarray | TimeGrid) -> "Chain":
        grid = steps if isinstance(steps, TimeGrid) else TimeGrid.of(steps, self.model.T)
        following, noise = discretise(self.scheme, self.model, grid)
        return Chain(self, grid, self.model.start, noise, following, self.payoff, self.running, self.shape)


class Tangent(NamedTuple):
    direction: list[Node]  # how the model's state moves with one entry of x0
    weights: list[Node]  # these multiply the plain value


@dataclass
class Chain:
    """x_{j+1} = following(t_j, x_j, xi_j). The value from step j on is reward + (1 + decay) * that from step j + 1 on.

    ``x`` is the model's state, and for a delta its tangents too. A *path state* adds the discount factor and the
    rewards so far, where these are needed.
    """

    problem: Problem
    grid: TimeGrid
    start: np.ndarray
    noise: Noise
    following: list[Node]
    payoff: list[Node]
    running: list[Node]
    shape: tuple[int, ...]
    tangents: list[Tangent] = field(default_factory=list)  # for a delta, one for each entry of x0
    rebuild: Callable[[TimeGrid], "Chain"] | None = None  # on another grid, if `problem.chain` would not do

    def __post_init__(self) -> None:
        self.steps, self.outputs = self.grid.steps, len(self.payoff)
        self.x, dt = entries("x", len(self.start)), self.grid.dt
        rate, running = self.problem.rate, self.running
        trapezoid = self.problem.scheme.order > 1
        if trapezoid:
            next_rate, *next_running = substitute([rate, *running], [TIME, *self.x], [self.grid.end, *self.following])
            rate = 0.5 * (rate + next_rate)
        self.log_factor = -(rate * dt)
        self.decay = apply("expm1", self.log_factor)  # 1 + decay would lose digits of a small rate in float32
        if trapezoid:
            running = [0.5 * (now + (1 + self.decay) * then) for now, then in zip(running, next_running, strict=True)]
        self.reward = [value * dt for value in running]
        self._discounts, self._accrues = self.decay is not ZERO, any(value is not ZERO for value in self.reward)
        self.initial = list(self.start)
        if self._discounts:
            self.initial.append(1.0)
        if self._accrues:
            self.initial += [0.0] * self.outputs
        self.state = entries("x", len(self.initial))

    @property
    def compensation(self) -> Compensation:
        noiseless, noisy = self.problem.uncompensated_steps
        if self.steps > noisy:
            return Compensation.ALL
        return Compensation.NOISELESS if self.steps > noiseless else Compensation.NONE

    def discount(self, state: Sequence[Node]) -> Node:
        return state[len(self.x)] if self._discounts else ONE

    def accrued(self, state: Sequence[Node]) -> Sequence[Node]:
        return state[-self.outputs :] if self._accrues else [ZERO] * self.outputs

    def advance(
        self, state: Sequence[Node], xi: Sequence[Node] | None = None, rows: np.ndarray | None = None
    ) -> list[Node]:
        """The next path state. With ``rows``, it is for a program whose step j takes this chain's step ``rows[j]``."""
        discount, accrued = self.discount(self.state), self.accrued(self.state)
        result = list(self.following)
        if self._discounts:
            result.append(discount + discount * self.decay)
        if self._accrues:
            result += [so_far + discount * reward for so_far, reward in zip(accrued, self.reward, strict=True)]
        if rows is not None:
            result = resampled(result, self.grid.times, rows)
        return substitute(result, [*self.state, *self.noise.xi], [*state, *(xi or self.noise.xi)])

    def value(self, state: Sequence[Node]) -> list[Node]:
        """The functional, from the last path state. Its first entry is NaN if anything on the path is not finite."""
        payoff = substitute(self.payoff, self.x, state[: len(self.x)])
        values = [
            so_far + self.discount(state) * last for so_far, last in zip(self.accrued(state), payoff, strict=True)
        ]
        return [tainted(values[0], [*state[: len(self.x)], *values[1:]]), *values[1:]]

    def back(self, later: Sequence[Node]) -> list[Node]:
        """The value from this step on, given that from the next step on."""
        return [reward + (1 + self.decay) * value for reward, value in zip(self.reward, later, strict=True)]

    def _at_zero_noise(self, derivative: Callable[..., list[Node]]) -> list[Node]:
        xi, held = self.noise.xi, symbols(len(self.noise.xi))
        return substitute(derivative(self.following, xi, held), [*xi, *held], [ZERO] * len(xi) + xi)

    def linear_move(self) -> list[Node]:
        """The step's first derivative along the noise, at zero noise: diffusion * xi * sqrt(dt) for Euler's scheme."""
        return self._at_zero_noise(tangent)

    def quadratic_move(self) -> list[Node]:
        """Its second derivative, which is zero for Euler's scheme."""
        return self._at_zero_noise(curvature)

    def on_grid(self, grid: TimeGrid) -> "Chain":
        return (self.rebuild or self.problem.chain)(grid)

    def plain(self) -> Program:
        return build_program(self, self.initial, self.advance(self.state), self.value(self.state))

    def plain_sampler(self, run: Run, stream: int) -> Sampler:
        return Sampler(self.plain(), run.dtype, run.seed, stream)

    def forward(self) -> Program:
        """The chain alone. It ends with its state."""
        return build_program(self, self.start, self.following, self.x, compensation=Compensation.NONE)

    def snapshots(self, run: Run, paths: int, until: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced steps before ``until``, and pilot paths' states at their starts, as (step, entry, path)."""
        until = until or self.steps
        steps = np.arange(0, until, max(1, until // _SNAPSHOTS))
        states = np.tile(self.start[:, None], (len(steps), 1, paths))
        if len(steps) > 1:
            program = self.forward()
            device = run.device_for("", paths * program.cost)
            record = device.xp.empty(states[1:].shape, run.dtype)
            launcher = Launcher(device, program, run.dtype, run.seed, Purpose.PILOT.stream())
            launcher.run(0, paths, 0, int(steps[-1]), record=record)
            states[1:] = device.download(record)
        return steps, states

    def pilot(self, run: Run, paths: int = _PILOT_PATHS) -> np.ndarray:
        """A few final states, as (entry, path) on the host, for choosing scales. Failed paths are left to the run."""
        sampler = Sampler(self.forward(), run.dtype, run.seed, Purpose.PILOT.stream())
        states = sampler.pilot(run, paths)
        whole = np.isfinite(states).all(axis=0)
        return states[:, whole] if whole.any() else self.start[:, None]
