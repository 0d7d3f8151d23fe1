"""What the methods share: the settings that users give, and the interface of the algorithm behind them."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from gpu_vr import _checks
from gpu_vr._bases.basis import Basis
from gpu_vr._bases.features import Features
from gpu_vr._chain.chain import Chain
from gpu_vr._methods.backward_regression import FOLD_COST, STEP_OVERHEAD
from gpu_vr._methods.layout import Layout
from gpu_vr._methods.training import Training
from gpu_vr.host.paths import Program

_MAX_TERMS = 2048  # polynomials in one step's noise; each is straight-line code
MAX_SECOND_ORDER_TERMS = 256  # where each is a second derivative of the whole basis
_MAX_ROW = 1 << 24  # positions in a row must be exact in float32

HELD_OUT_MARGIN = 0.8  # a held-out variance is noisy, so a costlier or bolder candidate must win by this much

# Modelled costs of training, beside those in `backward_regression.py`.
_COLUMN_COST = 2  # of making and staging one entry of a row
_SET_OVERHEAD = 1e5  # of Python's time in each step, for each further set of features
_PASSES = 3  # over each training path: forwards, again from the snapshots, and to make its rows


class Method(ABC):
    """A control variate that is trained by regression on ``paths`` paths of its own."""

    _by_name: ClassVar[dict[str, type["Method"]]] = {}
    _options: ClassVar[tuple[str, ...]] = ("order",)  # the settings that are printed and saved, beside `paths`

    def __init_subclass__(cls) -> None:
        Method._by_name.setdefault(cls.__name__, cls)

    def __init__(self, basis: Basis, paths: int, order: int | None) -> None:
        if not isinstance(basis, Basis):
            raise TypeError(f"basis must be a Polynomial, Piecewise, SmoothMax or Basis(function), not {basis!r}")
        self.basis = basis
        self.paths = _checks.count("paths", paths, 2)
        self.order = None if order is None else _checks.count("order", order, most=1024)

    def __repr__(self) -> str:
        defaults = type(self).__init__.__kwdefaults__ or {}
        given = [f"{name}={value!r}" for name, value in settings_of(self).items() if value != defaults.get(name)]
        return f"{type(self).__name__}({self.basis}, {', '.join(given)})"

    @abstractmethod
    def _algorithm(self, chain: Chain) -> "Algorithm": ...


def algorithm_of(method: Method, chain: Chain) -> "Algorithm":
    return method._algorithm(chain)


def settings_of(method: Method) -> dict[str, float | str | None]:
    """The keyword arguments that would make it again."""
    return {"paths": method.paths} | {name: getattr(method, name) for name in method._options}


def with_paths(method: Method, paths: int) -> Method:
    """The same method, with another count of training paths."""
    other = copy.copy(method)
    other.paths = paths
    return other


def method_named(name: str) -> type[Any]:
    return Method._by_name[name]


def optional_bound(truncation: float | None) -> float | None:
    return None if truncation is None else _checks.positive("truncation", truncation)


Settings = TypeVar("Settings", bound=Method)


class Algorithm(ABC, Generic[Settings]):
    """A method at work on one chain."""

    def __init__(self, method: Settings, chain: Chain) -> None:
        self.method = method
        self.chain = chain

    def check(self) -> None:
        """Refuse a chain that the method does not suit, before any work."""

    @abstractmethod
    def blocks(self) -> int:
        """How many blocks of coefficients each cell and output has."""

    def extra(self) -> int:
        """How many numbers a row of the table has beside the frame and the coefficients."""
        return 0

    def steers(self) -> bool:
        """Whether the test paths are drawn from another law than the chain's."""
        return False

    def training_chain(self) -> Chain:
        return self.chain

    @abstractmethod
    def train(self, training: Training) -> None:
        """Fill the training's table."""

    def table(self, training: Training, layout: Layout) -> np.ndarray:
        """The table for the test paths, which read it by ``layout``."""
        self.train(training)
        return training.finished_table()

    @abstractmethod
    def program(self, layout: Layout) -> Program:
        """The test paths. Their outputs are the reduced values, and then those that give the plain variance."""

    def program_for(self, layout: Layout, table: np.ndarray) -> Program:
        """The test paths for a trained table. Only some methods' programs depend on what it holds."""
        return self.program(layout)

    def plain_moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance with no method, from the moments of all the program's outputs."""
        return mean[self.chain.outputs :], variance[self.chain.outputs :]

    def layout(self, features: Features) -> Layout:
        layout = Layout(features, self.chain.outputs, self.blocks(), self.extra())
        if 2 * layout.width > _MAX_ROW:  # RRCV reads the next row too
            raise ValueError(
                f"{self.method} would fit {layout.width:,} coefficients per step, and the limit is {_MAX_ROW // 2:,}. "
                "Use a smaller basis, a lower order, or GradientCV."
            )
        return layout

    def unknowns(self, layout: Layout) -> int:
        """How many one cell's regression has."""
        return len(layout.features)

    def row_cost(self, layout: Layout) -> float:
        """The modelled cost of folding one path into one step's regression."""
        unknowns = self.unknowns(layout)
        columns = min(layout.output_stride, 2 * unknowns)
        sets = len(layout.features.sets)
        return FOLD_COST * unknowns * (sets * unknowns + 2 * layout.outputs) + _COLUMN_COST * sets * columns

    def training_cost(self, features: Features) -> float:
        """Modelled, for choosing between methods and levels."""
        path_step = self.row_cost(self.layout(features)) + _PASSES * self.chain.program.step_cost
        overhead = STEP_OVERHEAD + _SET_OVERHEAD * (len(features.sets) - 1)
        return self.chain.steps * (overhead + self.method.paths * path_step)

    def require_discrete(self, most: int) -> None:
        name = type(self.method).__name__
        noise = self.chain.noise
        if noise.kind == "normal":
            raise ValueError(
                f'{name} needs discrete noise, and this scheme\'s is normal. Pass scheme="weak_euler" or '
                '"weak_taylor2", or use GradientCV, JointCV or RCV.'
            )
        if noise.outcome_count > most:
            raise ValueError(
                f"{name} would need {noise.outcome_count:,} strata, one for each outcome of a step's noise, and the "
                f'limit is {most:,}. Use GradientCV or method="auto", which scale to many noises.'
            )

    def require_few_terms(self, order: int | None, most: int = _MAX_TERMS) -> None:
        terms = self.chain.noise.term_count(order)
        if terms > most:
            raise ValueError(
                f"{type(self.method).__name__} would need {terms:,} noise terms per step, and the limit is {most:,}. "
                'Pass a lower order, such as order=1, or use GradientCV or method="auto".'
            )
