"""One long step for a square-root variance: its last value and its integral, all that a conditioned asset needs.

From Choi and Kwok, "Simulation schemes for the Heston model with Poisson conditioning". For
dv = (inflow − κ·v) dt + ξ·√v dW, with a = 2·inflow / ξ² and a Poisson count μ,

    v_T = scale·Gamma(a + μ),        ∫v dt = Σₖ Gamma(a + 2μ + Poisson((v_0 + v_T)·λₖ)) / γₖ.

A chain's first step draws v_T, and each later one a term of the sum. The terms that are left are drawn together, from
Andersen's law with their mean and variance. So a finer grid has more terms, and the levels measure the bias of cutting
the sum off.

A term is half a non-central χ². Sobol points do poorly on counts, so it is drawn without one. With Z normal, m the
Poisson mean and E an exponential time for the first arrival, it is

    Gamma(a + 2μ − ½) + ½·(Z + √(2m))²                                      if a is above ½,
    Gamma(a + 2μ + ½) + ½·(Z + √(2(m − E)))², or Gamma(a + 2μ) if E > m,     otherwise.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.conditional import suitable_asset
from gpu_vr._chain.gamma_quantiles import LEAST_SHAPE, GammaQuantiles
from gpu_vr._chain.problem import Problem
from gpu_vr._floats import TINY
from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.sde import Dynamics
from gpu_vr._schemes.andersen_qe import QeLaw
from gpu_vr._schemes.averaging import averaged
from gpu_vr._schemes.square_root_entries import Asset
from gpu_vr._tracing.graph import (
    ZERO,
    Node,
    Seam,
    apply,
    entries,
    inputs,
    log,
    maximum,
    parameter,
    search,
    select,
    sqrt,
    substitute,
    where,
)

_RAREST = 2.0**-33  # a count with a smaller chance than this is beyond every draw
_MOST_COUNTS = 48  # each takes up to three rows of the table. With more, v is far from zero and QE steps do well.
_MOST_DECAY = 1000  # κ·T. The terms are alike up to about a sixth of it.
_SUMMED_TERMS = 2048  # at least, beyond the last that is drawn; the rest are then summed as an integral


class _Entries(NamedTuple):
    """Those that follow the model's own."""

    counted: Node  # μ
    integral: Node  # the terms so far
    mean_left: Node  # of the other terms
    variance_left: Node
    draw_for_rest: Node


class _Terms(NamedTuple):
    """For k from 0, where the sums are over all terms, and 1/γ and λ have no meaning."""

    sizes: np.ndarray  # 1 / γₖ
    rates: np.ndarray  # λₖ
    sums_left: np.ndarray  # over the later terms: of λ/γ, 1/γ, 2λ/γ² and 1/γ²


class GammaExpansion:
    """For a ``conditioned`` problem whose variance has constant coefficients."""

    def __init__(self, conditioned: Problem, plain: Dynamics, asset: Asset, coefficients: list[float]) -> None:
        self.conditioned = conditioned
        self.plain = plain
        self.asset = asset
        self.inflow, self.kappa, self.size = coefficients
        self.v = asset.variance.v
        self.v0 = float(plain.start[self.v.index])
        self.shape = 2 * self.inflow / self.size**2
        self.decay = self.kappa * plain.T
        length = -math.expm1(-self.decay) / self.kappa if self.decay else plain.T
        self.scale = self.size**2 * length / 2
        self.mean_count = self.v0 * math.exp(-self.decay) / self.scale
        self.is_smooth = self.shape - 0.5 >= LEAST_SHAPE
        self.entries = _Entries(*entries("x", len(_Entries._fields), plain.dimension))

    @classmethod
    def of(cls, conditioned: Problem, grid: TimeGrid) -> "GammaExpansion | None":
        """None unless nothing but the asset's last value depends on the variance's path."""
        problem = conditioned.unconditioned
        asset = problem and suitable_asset(problem, grid)
        if not (problem and asset) or conditioned.model.jumps:
            return None
        if set(problem.running) != {ZERO} or inputs([problem.rate], "x"):
            return None
        step = asset.variance.step
        values = [node.value for node in (step.inflow, step.kappa, step.size, asset.slope, asset.loading, asset.across)]
        numbers = [value for value in values if value is not None]
        if len(numbers) < len(values) or not -1 < numbers[1] * problem.model.T < _MOST_DECAY:
            return None
        expansion = cls(conditioned, problem.model, asset, numbers[:3])
        return expansion if expansion.shape >= LEAST_SHAPE and len(expansion._count_knots) < _MOST_COUNTS else None

    @property
    def alike_terms(self) -> float:
        """So many of the first have much the same size, so fewer say little of those that are left."""
        return self.decay / (2 * math.pi)

    @cached_property
    def _count_knots(self) -> np.ndarray:
        """The normal draws at which μ steps up."""
        from scipy import special

        chances_of_more = special.pdtrc(np.arange(_MOST_COUNTS), self.mean_count)
        return -special.ndtri(chances_of_more[chances_of_more > _RAREST])

    @cached_property
    def _shapes(self) -> np.ndarray:
        """A row for each μ: that of v_T, that of a term with its normal draw, and any of a term without it."""
        counts = np.arange(len(self._count_knots) + 1)
        offsets = [2 * counts - 0.5] if self.is_smooth else [2 * counts + 0.5, 2 * counts]
        return self.shape + np.column_stack([counts, *offsets])

    @cached_property
    def _quantiles(self) -> GammaQuantiles:
        return GammaQuantiles(self._shapes.ravel())

    def dimensions(self, steps: int) -> np.ndarray:
        """The Sobol dimension of each draw, as (step, draw). One that the step passes over repeats another."""
        if self.is_smooth:
            terms = 3 + 2 * np.arange(steps - 1)[:, None] + [0, 1, 1]
            return np.vstack([[1, 0, 2], terms])
        terms = 3 + 3 * np.arange(steps - 1)[:, None] + [2, 0, 0, 1]
        return np.vstack([[1, 0, 2, 2], terms])

    def _terms(self, count: int) -> _Terms:
        last = count + _SUMMED_TERMS + math.ceil(100 * abs(self.decay))
        squared_angles = (2 * math.pi * np.arange(1, last + 1)) ** 2
        numerator = 2 * (self.size * self.plain.T) ** 2
        sizes = numerator / (self.decay**2 + squared_angles)
        rates = 4 / (self.size**2 * self.plain.T) * squared_angles / (self.decay**2 + squared_angles)
        beyond = numerator / (4 * math.pi**2 * (last + 0.5))
        parts = np.array([rates * sizes, sizes, 2 * rates * sizes**2, sizes**2])
        sums_left = parts[:, ::-1].cumsum(axis=1)[:, ::-1] + [[rates[-1] * beyond], [beyond], [0], [0]]
        return _Terms(np.append(0, sizes[: count - 1]), np.append(0, rates[: count - 1]), sums_left[:, :count])

    def _step(self, wider: Dynamics, grid: TimeGrid) -> list[Node]:
        """The draws are for the normal or μ, for the gamma, for the terms that are left, and any for E."""
        normal, for_gamma, for_rest, for_arrival = entries("xi", 4)
        own = self.entries
        terms = self._terms(grid.steps)
        is_first = grid.per_step(np.arange(grid.steps) == 0)
        drawn_count = search(normal, self._count_knots, Seam.JUMP) if len(self._count_knots) else ZERO
        count = where(is_first, drawn_count, own.counted)

        mean = (parameter(self.v0) + self.v) * grid.per_step(terms.rates)
        column: Node | float = 1
        if not self.is_smooth:
            mean = mean + log(0.5 * apply("erfc", for_arrival * math.sqrt(0.5)))
            column = select(0, mean, 1, 2)
        shifted = normal + sqrt(maximum(2 * mean, 0))
        squared = 0.5 * shifted * shifted
        if not self.is_smooth:
            squared = select(0, mean, squared, 0)
        gamma = self._quantiles.draw(count * self._shapes.shape[1] + where(is_first, 0, column), for_gamma)

        state = list(self.plain.x)
        last_v = where(is_first, parameter(self.scale) * gamma, self.v)
        state[self.v.index] = last_v
        state[self.asset.x.index] = self.asset.moved(averaged(self.asset.rate, grid) * grid.dt)
        ends = parameter(self.v0) + last_v
        shape = parameter(self.shape) + 2 * count
        mean_by_ends, mean_by_shape, variance_by_ends, variance_by_shape = map(grid.per_step, terms.sums_left)
        following = _Entries(
            counted=count,
            integral=own.integral + grid.per_step(terms.sizes) * (gamma + squared),
            mean_left=ends * mean_by_ends + shape * mean_by_shape,
            variance_left=ends * variance_by_ends + shape * variance_by_shape,
            draw_for_rest=where(is_first, for_rest, own.draw_for_rest),
        )
        return [*state, *following]

    def problem(self) -> Problem:
        own = self.entries
        asset = self.asset
        rest = QeLaw(own.variance_left / maximum(own.mean_left * own.mean_left, TINY), own.draw_for_rest)
        integral = own.integral + own.mean_left * rest.over_mean
        change = self.v - parameter(self.v0 + self.inflow * self.plain.T) + parameter(self.kappa) * integral
        log_move = asset.loading / parameter(self.size) * change
        log_move = log_move + (asset.slope - 0.5 * asset.loading * asset.loading) * integral
        own_variance = self.conditioned.model.x[self.plain.dimension]
        payoff = substitute(
            self.conditioned.payoff, [asset.x, own_variance], [asset.moved(log_move), asset.across * integral]
        )
        return replace(
            self.conditioned.with_terms(payoff=payoff),
            model=replace(self.plain.widened(len(own)), jumps=None, highest_jump_rate=0.0),
            scheme=self.conditioned.scheme._replace(name="gamma expansion", step=self._step),
            martingales=[],
        )
