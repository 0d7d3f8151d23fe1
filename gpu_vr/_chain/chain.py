"""A problem in discrete time: the Markov chain and the functional of it that is to be averaged."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpu_vr._chain.kahan import Compensation
from gpu_vr._chain.program import build_program
from gpu_vr._chain.step import Step, whole_step
from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.sde import SDE, Dynamics
from gpu_vr._model.terms import Terms
from gpu_vr._schemes.catalogue import Scheme, as_stepper
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.calculus import curvature, tangent
from gpu_vr._tracing.graph import ONE, TIME, ZERO, Node, apply, entries, exp, inputs, log, substitute, symbols, tainted
from gpu_vr._tracing.packing import pack_graph
from gpu_vr._tracing.schedule import resampled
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
        self.terms = terms = Terms(
            model, payoff, np.array(ZERO) if running is None else model.paced(model.trace(running, "running"))
        )
        self.shape, self.payoff, self.running = terms.shape, terms.payoff, terms.running
        if not 0 < len(self.payoff) <= MAX_OUTPUTS:
            raise ModelError(f"payoff returns {len(self.payoff):,} values. It must return from 1 to {MAX_OUTPUTS:,}.")
        self.asked_payoff = self.payoff  # before any of its noise is integrated out
        self.martingales: list[Node] = []  # functions of the last state whose means are zero on every grid
        self.x = [*model.x, *terms.memory]  # what a basis may depend on
        if self.scheme.noise != "normal" and (model.jumps or terms.inside or terms.has_extremes):
            raise ValueError(
                f"jumps, a Barrier and Extremes need normal noise, and this scheme's is {self.scheme.noise}. Use "
                '"auto", "euler" or "milstein", with GradientCV or method="auto" in place of SRCV or RRCV.'
            )
        if isinstance(discount, int | float) and not math.isfinite(discount):
            raise ValueError(f"discount must be a finite rate or a function discount(t, x), not {discount}")
        rate = np.array(ZERO) if discount is None else model.paced(model.trace(discount, "discount"))
        if rate.size != 1:
            raise ModelError(f"discount has shape {rate.shape}. It must be a scalar rate: pick or sum the entries.")
        self.rate: Node = rate.item()
        # The most steps that need no compensated sums: in noiseless entries, and in the others.
        self.uncompensated_steps = math.inf, math.inf

    def traced_again(self) -> "Problem":
        return Problem(*self._given)

    @property
    def is_sharpened(self) -> bool:
        return self.terms.is_sharpened

    def sharpen(self) -> None:
        """Take dearer steps for less bias: integrals by the trapezoidal rule, a geometric entry's barrier in its
        logarithm, and a crossing at its mean time, not in the middle of the step.

        Runs on a given grid do not, so that their chain is the scheme's own.
        """
        self.terms.is_sharpened = True

    def with_scheme(self, scheme: str | Scheme) -> "Problem":
        other = copy.copy(self)
        other.scheme = as_stepper(scheme)
        return other

    def nodes(self) -> list[Node]:
        """All that was traced, except a custom scheme's step."""
        model = self.model
        nodes = [*model.drift, *itertools.chain(*model.columns, *model.root), *self.payoff, *self.running, self.rate]
        if model.jumps:
            nodes += [model.jumps.rate, *substitute(model.jumps.size, model.jumps.z, entries("xi", len(model.jumps.z)))]
        return nodes + self.terms.nodes()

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
            *([] if self.terms.is_plain else [self.terms.dates]),
        ]

    def grid(self, steps: int | np.ndarray | TimeGrid) -> TimeGrid:
        return (steps if isinstance(steps, TimeGrid) else TimeGrid.of(steps, self.model.T)).with_dates(self.terms.dates)

    @property
    def jumps_follow_x(self) -> bool:
        return bool(self.model.jumps and inputs([self.model.jumps.rate], "x"))

    def chain_for(self, sampler: str, steps: int | np.ndarray | TimeGrid) -> "Chain":
        """For Sobol points, the steps that expect about one jump in all share their draws."""
        grid, hold = self.grid(steps), 0
        if sampler == "sobol" and self.model.jumps and not self.jumps_follow_x:
            a_step = self.model.highest_jump_rate * grid.dts.max()
            hold = grid.steps if a_step * grid.steps <= 1 else max(1, int(1 / a_step))
        return self.chain(grid, hold=hold)

    def chain(self, steps: int | np.ndarray | TimeGrid, halves: "Chain | None" = None, hold: int = 0) -> "Chain":
        """With ``halves``, a step takes the jumps of two of that chain's steps, which couples the two chains.

        With ``hold``, so many steps may share their draws for jumps.
        """
        grid = self.grid(steps)
        step = whole_step(self.model, self.scheme, self.terms, grid, len(halves.step.arrivals) if halves else 0, hold)
        following = step.settlement.following
        return Chain(self, grid, self.terms.start, step.noise, following, self.payoff, self.running, self.shape, step)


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
    step: Step
    cash: list[Node] = field(default_factory=list)  # what a step pays beside `running`, valued at its start
    tangents: list[Tangent] = field(default_factory=list)  # for a delta, one for each entry of x0
    rebuild: Callable[[TimeGrid], "Chain"] | None = None  # on another grid, if `problem.chain` would not do
    # For Greeks: the chain that they are derivatives of, and for each of its outputs' Greeks, the tangents behind it.
    plain_chain: "Chain | None" = None
    stages: list[tuple[Tangent, ...]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.steps, self.outputs = self.grid.steps, len(self.payoff)
        self.x, dt = entries("x", len(self.start)), self.grid.dt
        rate, running = self.problem.rate, self.running
        trapezoid = self.problem.scheme.order > 1 or self.problem.is_sharpened
        if trapezoid:
            next_rate, *next_running = substitute([rate, *running], [TIME, *self.x], [self.grid.end, *self.following])
            if self.problem.is_sharpened:
                rate, *running = substitute([rate, *running], [TIME], [self.grid.beginning])
            rate = 0.5 * (rate + next_rate)
        self.log_factor = -(rate * dt)
        self.decay = apply("expm1", self.log_factor)  # 1 + decay would lose digits of a small rate in float32
        if trapezoid:
            running = [0.5 * (now + (1 + self.decay) * then) for now, then in zip(running, next_running, strict=True)]
        settled, log_discount = self.step.settlement, self.log_factor
        if not (self.tangents or self.plain_chain):
            lost = (1 - settled.survival) * ((1 - settled.lived) * dt)
            parts = zip(settled.at_start, settled.within, settled.at_end, running, strict=True)
            self.cash = [
                first + exp(settled.lived * log_discount) * middle + (1 + self.decay) * last - lost * earned
                for first, middle, last, earned in parts
            ]
        if settled.survival is not ONE:
            self.log_factor = log_discount + log(settled.survival)
            self.decay = self.decay - (1 + self.decay) * (1 - settled.survival)
        self.reward = [value * dt + cash for value, cash in zip(running, self.cash, strict=True)]
        self._discounts, self._accrues = self.decay is not ZERO, any(value is not ZERO for value in self.reward)
        self.initial = list(self.start)
        if self._discounts:
            self.initial.append(1.0)
        if self._accrues:
            self.initial += [0.0] * self.outputs
        self.state = entries("x", len(self.initial))

    @property
    def base(self) -> "Chain":
        return self.plain_chain or self

    def price_columns(self) -> np.ndarray:
        """Where the base's outputs are among this chain's."""
        return np.arange(self.base.outputs) * max(len(self.stages), 1)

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
        return substitute(result, [*self.state, *entries("xi", len(xi or ()))], [*state, *(xi or ())])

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

    def with_martingales(self) -> Program:
        """They follow the values."""
        results = self.value(self.state) + self.problem.martingales
        return build_program(self, self.initial, self.advance(self.state), results)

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
