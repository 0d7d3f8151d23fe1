"""What the methods share: their settings, the layout of their coefficients, and the result of training."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from gpu_vr import _checks
from gpu_vr._bases import Basis, Features, frame
from gpu_vr._chain import Chain
from gpu_vr._graph import Node, dot, entries, gather
from gpu_vr._program import Control, build_program
from gpu_vr._serial import Saved, pack_graph
from gpu_vr.host.paths import Program, Sampler
from gpu_vr.host.run import Run

if TYPE_CHECKING:
    from gpu_vr._methods.training import Training

MAX_TERMS = 2048
MAX_SECOND_ORDER_TERMS = 256  # where each is a second derivative of the whole basis
_MAX_ROW = 1 << 24  # positions in a row are exact in float32


@dataclass(frozen=True)
class Layout:
    """A row of the table: the frame, ``extra`` numbers, and coefficients as (cell, output, block, feature).

    Block 0 fits the value. What the others hold is up to the method.
    """

    features: Features
    outputs: int
    blocks: int
    extra: int = 0

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.features.cells, self.outputs, self.blocks, len(self.features)

    @property
    def frame_size(self) -> int:
        return len(frame(self.features.dimension))

    @property
    def offset(self) -> int:
        return self.frame_size + self.extra

    @property
    def width(self) -> int:
        return self.offset + math.prod(self.shape)

    @property
    def output_stride(self) -> int:
        return self.blocks * len(self.features)

    def position(self, features: Features, block: Node | int) -> Node:
        """Where output 0's coefficients start."""
        return features.cell * (self.outputs * self.output_stride) + (block * len(features) + self.offset)

    def fit(self, features: Features, block: int = 0) -> list[Node]:
        """One block's fitted function, for each output."""
        start = self.position(features, block)
        return [
            dot([gather(start, output * self.output_stride + k) for k in range(len(features))], features.nodes)
            for output in range(self.outputs)
        ]


class Method(ABC):
    """A control variate that is trained by regression on ``paths`` paths of its own."""

    _by_name: ClassVar[dict[str, type["Method"]]] = {}
    _options: ClassVar[tuple[str, ...]] = ("order",)

    def __init_subclass__(cls) -> None:
        Method._by_name.setdefault(cls.__name__, cls)

    def __init__(self, basis: Basis, paths: int, order: int | None) -> None:
        if not isinstance(basis, Basis):
            raise TypeError(f"basis must be a Polynomial, Piecewise, SmoothMax or Basis(function), not {basis!r}")
        self.basis = basis
        self.paths = _checks.count("paths", paths, 2)
        self.order = None if order is None else _checks.count("order", order, most=1024)

    def _settings(self) -> dict[str, Any]:
        return {"paths": self.paths} | {name: getattr(self, name) for name in self._options}

    def __repr__(self) -> str:
        defaults = type(self).__init__.__kwdefaults__ or {}
        given = [f"{name}={value!r}" for name, value in self._settings().items() if value != defaults.get(name)]
        return f"{type(self).__name__}({self.basis}, {', '.join(given)})"

    def _check(self, chain: Chain) -> None:  # noqa: B027
        """Refuse a chain that the method does not suit, before any work."""

    @abstractmethod
    def _blocks(self, chain: Chain) -> int: ...

    @abstractmethod
    def _train(self, training: "Training") -> None:
        """Fill the training's table."""

    @abstractmethod
    def _program(self, chain: Chain, layout: Layout) -> Program:
        """The test paths. Their outputs are the reduced values, and then those that give the plain variance."""

    def _layout(self, chain: Chain, features: Features) -> Layout:
        layout = Layout(features, chain.outputs, self._blocks(chain), self._extra(chain))
        if 2 * layout.width > _MAX_ROW:
            raise ValueError(
                f"{self} would fit {layout.width:,} coefficients per step, and the limit is {_MAX_ROW // 2:,}. Use a "
                "smaller basis, a lower order, or GradientCV."
            )
        return layout

    def _extra(self, chain: Chain) -> int:
        return 0

    def _training_chain(self, chain: Chain) -> Chain:
        return chain

    def _table(self, training: "Training", chain: Chain) -> np.ndarray:
        """The table for ``chain``'s test paths."""
        self._train(training)
        return training.result()

    def _plain_moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance with no method, from the moments of all the program's outputs."""
        return mean[len(mean) // 2 :], variance[len(mean) // 2 :]

    def _unknowns(self, layout: Layout) -> int:
        """In one cell's regression."""
        return len(layout.features)

    def _row_cost(self, layout: Layout) -> float:
        """The modelled cost of folding one path into one step's regression."""
        unknowns, columns = self._unknowns(layout), len(layout.features) * layout.blocks
        return 0.05 * unknowns * (unknowns + 2 * layout.outputs) + 2 * min(columns, 2 * unknowns)

    def _require_discrete(self, chain: Chain, most: int) -> None:
        name, noise = type(self).__name__, chain.noise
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

    def _require_few_terms(self, chain: Chain, order: int | None, most: int = MAX_TERMS) -> None:
        if (terms := chain.noise.term_count(order)) > most:
            raise ValueError(
                f"{type(self).__name__} would need {terms:,} noise terms per step, and the limit is {most:,}. "
                'Pass a lower order, such as order=1, or use GradientCV or method="auto".'
            )


def optional_bound(truncation: float | None) -> float | None:
    return None if truncation is None else _checks.positive("truncation", truncation)


def controlled(
    chain: Chain, layout: Layout, position: Node, weights: Sequence[Node], features: Sequence[Node], **options: Any
) -> Program:
    """Test paths that subtract the discounted sum over steps of weights * (coefficients . features)."""
    state, values = chain.state, chain.value(chain.state)
    sums = entries("x", chain.outputs, len(state))
    weights = [chain.discount(state) * weight for weight in weights]
    control = Control(chain.outputs, position, weights, features, layout.output_stride, **options)
    reduced = [value - subtracted for value, subtracted in zip(values, sums, strict=True)]
    return build_program(chain, chain.initial, chain.advance(state), reduced + values, control)


def signature(chain: Chain) -> dict[str, Any]:
    """What a fit must share with the problem that it is used on."""
    noise = chain.noise
    return {
        "step count": chain.steps,
        "scheme": chain.problem.scheme._name,
        "dimension": chain.problem.model.dimension,
        "noise": f"{noise.count} {noise.kind}" + (f" and {noise.signs} V" if noise.signs else ""),
        "number of values": chain.outputs,
        "number of tangents and weights": len(chain.x) - chain.problem.model.dimension,
    }


class Fitted(Saved):
    """A trained control variate. Pass it as ``method=`` to skip training.

    It suits any problem with the same step count, scheme, dimension and payoff shape. The answer stays unbiased with
    another strike or model, though the variance falls by less the more they differ.
    """

    def __init__(self, method: Method, features: Features, table: np.ndarray, fits: dict[str, Any], name: str) -> None:
        self._method, self._features, self._table, self._fits, self._name = method, features, table, fits, name

    def __repr__(self) -> str:
        return f"{self._name}, fitted on {self._fits['step count']} steps of {self._fits['scheme']}"

    def _contents(self) -> tuple[str, dict[str, Any], dict[str, Any]]:
        header: dict[str, Any] = {"fits": self._fits, "cells": self._features.cells}
        header |= {"method": type(self._method).__name__, "settings": self._method._settings(), "name": self._name}
        graph = pack_graph([self._features.cell, *self._features.nodes])
        return "fitted", header, {"table": self._table, **graph}

    def _sampler(self, run: Run, chain: Chain, stream: int) -> Sampler:
        for name, value in signature(chain).items():
            if self._fits[name] != value:
                raise ValueError(
                    f"this fitted method was trained with {name} {self._fits[name]}, and the problem has {value}. "
                    "Use the same settings, or pass the method itself to train again."
                )
        layout = self._method._layout(chain, self._features)
        if self._table.shape != (chain.steps + 1, layout.width):
            raise ValueError(
                "this fitted method's table does not match its settings: its file is corrupt. Train again."
            )
        return Sampler(self._method._program(chain, layout), run.dtype, run.seed, stream, self._table)
