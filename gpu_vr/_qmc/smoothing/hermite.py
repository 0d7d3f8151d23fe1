"""Controls by Hermite polynomials of the leading draws, on points that are spread wider than the normal law.

The polynomials have mean zero. They are the chaos expansion of Belomestny, Häfner, Nagapetyan and Urusov, "Variance
reduction for discretised diffusions via regression", taken in the first Sobol dimensions. With w the likelihood ratio
of the wider draws y, the integrand is

    c + w(y)·(value − c − Σ cₙ·Hₙ(y)).

What the polynomials leave is largest in the tails, where a scramble has only a point or two. That would make its error
skewed, and its bar too small. Wider draws put many points there, and w makes the integrand vanish beyond them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpu_vr._qmc.smoothing.leading_draws import likelihood_ratio, log_ratio_coefficients, standard_draws
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import ONE, Node, dot, entries, evaluate, parameter
from gpu_vr.host.cpu import Cpu
from gpu_vr.host.groups import Groups
from gpu_vr.host.regression import LeastSquares
from gpu_vr.host.run import Purpose
from gpu_vr.host.sobol import FEW_SCRAMBLES, Tilt
from gpu_vr.kernels.interface import CHUNK

# The coefficients are fitted on points of their own. Those are the same in every call, so their QR is done only once.
TRAINING_PATHS = CHUNK
TRAINING_SEED = 0
TRAINING_STREAM = Purpose.TRAIN.stream()

# The *main* draws are widened, and get polynomials of a high degree. Later ones are in those of degree 1 and 2.
_MAIN_DRAWS = 4
_HIGHEST_DEGREE = 8
_MOST_TERMS = TRAINING_PATHS // 8  # the fit's own noise then adds an eighth to the variance that is left
_MOST_MAIN_TERMS = 70  # degree 4 in four draws
_MOST_COEFFICIENTS = 2048  # of all outputs together; each is a product on every path
_TRAINING_SPREAD = math.sqrt(2)  # the best for a remainder that grows in proportion to the draw
_WIDEST = 2.0
_WORTH_WIDENING = 1.15  # the training paths give a spread to about 5%
_SIGNIFICANT = 2.5  # standard errors; of a hundred terms that are noise, about one passes


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Those in the draws of the Sobol dimensions from ``first`` on. The first ``main`` of them go up to ``degree``."""

    first: int
    main: int
    degree: int
    draws: int

    def terms(self, y: Sequence[Node]) -> list[Node]:
        terms = [ONE, *Noise("normal", self.main).terms(self.degree, list(y[: self.main]))] if self.main else [ONE]
        for k in range(self.main, self.draws):
            terms += [y[k], (y[k] * y[k] - 1) * math.sqrt(0.5), *(y[k] * earlier for earlier in y[:k])]
        return terms

    @cached_property
    def training_tilt(self) -> Tilt:
        return Tilt(np.zeros(self.main), np.full(self.main, _TRAINING_SPREAD))

    @cached_property
    def _training_draws(self) -> np.ndarray:
        count = self.first + self.draws
        y = standard_draws(count, TRAINING_PATHS, TRAINING_SEED, TRAINING_STREAM, FEW_SCRAMBLES)[self.first :]
        y[: self.main] *= _TRAINING_SPREAD
        return y

    @cached_property
    def _design(self) -> np.ndarray:
        """The terms times the likelihood ratio, as (term, path)."""
        y = entries("x", self.draws)
        ratio = likelihood_ratio(y[: self.main], list(map(parameter, log_ratio_coefficients(self.training_tilt))))
        return evaluate([ratio * term for term in self.terms(y)], self._training_draws)

    @cached_property
    def _projection(self) -> np.ndarray:
        """It takes weighted values on the training paths to their coefficients. It is the fit of each unit vector."""
        count = len(self._design)
        out = np.empty((1, TRAINING_PATHS, count))
        regression = LeastSquares(Cpu(1), "float64", 1, count, TRAINING_PATHS)
        regression.add(self._design, np.eye(TRAINING_PATHS), Groups.even(1, TRAINING_PATHS), out)
        return out[0]

    @cached_property
    def _squared_gains(self) -> np.ndarray:
        """Each coefficient's variance, over that of a value."""
        return np.sum(self._projection**2, axis=0)

    @property
    def count(self) -> int:
        return _count(self.main, self.degree, self.draws)

    def fit(self, weighted_values: np.ndarray) -> np.ndarray:
        """The coefficients as (output, term), from the values times the likelihood ratio, as (output, path)."""
        return weighted_values @ self._projection

    def choice(self, weighted_values: np.ndarray) -> "Choice":
        """What suits these values."""
        coefficients = self.fit(weighted_values)
        left = weighted_values - coefficients @ self._design
        errors = np.sqrt(np.outer(np.mean(left * left, axis=1), self._squared_gains))
        is_kept = np.abs(coefficients) > _SIGNIFICANT * errors
        is_kept[:, 0] = True

        # The best law has the normal density times the size of what is left.
        sizes = np.sqrt(np.sum(left * left, axis=0))
        spreads = np.sqrt(self._training_draws[: self.main] ** 2 @ sizes / sizes.sum())
        return Choice(np.where(spreads > _WORTH_WIDENING, np.minimum(spreads, _WIDEST), 1), is_kept)


class Choice(NamedTuple):
    spreads: np.ndarray  # of the main draws
    is_kept: np.ndarray  # as (output, term). A term that is lost in the fit's noise would only add some.


def _count(main: int, degree: int, draws: int) -> int:
    return math.comb(main + degree, degree) + sum(k + 2 for k in range(main, draws))


@cache
def polynomials_for(first: int, draws: int, outputs: int) -> Polynomials | None:
    """As many as so many outputs can afford, in up to so many draws. None if that is not even degree 2."""
    most = min(_MOST_TERMS, _MOST_COEFFICIENTS // outputs)
    main = min(draws, _MAIN_DRAWS)
    degrees = [n for n in range(2, _HIGHEST_DEGREE + 1) if _count(main, n, main) <= min(most, _MOST_MAIN_TERMS)]
    if not degrees:
        return None
    degree = degrees[-1]
    return Polynomials(first, main, degree, max(n for n in range(main, draws + 1) if _count(main, degree, n) <= most))


@lru_cache(maxsize=16)  # they depend on no number of the problem's
def _ratio_and_controls(
    polynomials: Polynomials, y: tuple[Node, ...], outputs: int
) -> tuple[Node, list[tuple[Node, Node]]]:
    """The likelihood ratio, and each output's constant and whole polynomial."""
    ratio_size = 1 + 2 * polynomials.main
    ratio = likelihood_ratio(y[: polynomials.main], entries("table", ratio_size))
    terms = polynomials.terms(y)
    rows = [entries("table", len(terms), ratio_size + n * len(terms)) for n in range(outputs)]
    return ratio, [(row[0], dot(row, terms)) for row in rows]


def controlled(values: Sequence[Node], polynomials: Polynomials, y: Sequence[Node]) -> list[Node]:
    """The integrands. They read a table that ``table_of`` makes."""
    ratio, controls = _ratio_and_controls(polynomials, tuple(y), len(values))
    return [constant + ratio * (value - control) for value, (constant, control) in zip(values, controls, strict=True)]


def table_of(tilt: Tilt, coefficients: np.ndarray) -> np.ndarray:
    return np.append(log_ratio_coefficients(tilt), coefficients)
