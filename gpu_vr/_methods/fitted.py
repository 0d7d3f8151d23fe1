"""A trained method: how it is made, used and saved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gpu_vr._bases.basis import Polynomial, family_of
from gpu_vr._bases.context import Context, frame
from gpu_vr._bases.features import Features, cell_digit, split
from gpu_vr._chain.chain import Chain
from gpu_vr._methods import importance
from gpu_vr._methods.backward_regression import trained_table
from gpu_vr._methods.method import Method, algorithm_of, method_named, settings_of
from gpu_vr._methods.training import Training
from gpu_vr._tracing.graph import ZERO, parameter
from gpu_vr._tracing.packing import pack_graph, unpack_graph
from gpu_vr.host.archive import Contents, Header, Saved
from gpu_vr.host.job import Job
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose, Run

_USES = (Purpose.TEST, Purpose.HELD_OUT, Purpose.LEVEL_PILOT)  # a new fit's first paths are for one of these


def signature(chain: Chain) -> dict[str, int | str]:
    """What a fit must share with the problem that it is used on."""
    noise = f"{chain.noise.count} {chain.noise.kind}"
    if chain.noise.signs:
        noise += f" and {chain.noise.signs} V"
    if chain.noise.for_jumps:
        noise += " and jumps"
    return {
        "step count": chain.steps,
        "scheme": chain.problem.scheme.name,
        "dimension": len(chain.problem.x),
        "noise": noise,
        "number of values": chain.outputs,
        "number of tangents and weights": len(chain.x) - len(chain.problem.x),
    }


@dataclass(frozen=True)
class Fit:
    """A trained method as the package sees it."""

    method: Method
    features: Features
    table: np.ndarray
    signature: Mapping[str, int | str]
    name: str

    @property
    def steps(self) -> int:
        return int(self.signature["step count"])

    def __str__(self) -> str:
        return f"{self.name}, fitted on {self.steps} steps of {self.signature['scheme']}"

    def without(self, chain: Chain, outputs: np.ndarray) -> "Fit":
        """The fit with no control on the flagged outputs."""
        layout = algorithm_of(self.method, chain).layout(self.features)
        table = self.table.copy()
        flags = np.broadcast_to(outputs[:, None, None], layout.shape).ravel()
        table[:, layout.offset + np.flatnonzero(flags)] = 0
        return replace(self, table=table)

    def sampler(self, run: Run, chain: Chain, stream: int) -> Sampler:
        for name, value in signature(chain).items():
            if self.signature[name] != value:
                raise ValueError(
                    f"this fitted method was trained with {name} {self.signature[name]}, and the problem has {value}. "
                    "Use the same settings, or pass the method itself to train again."
                )
        algorithm = algorithm_of(self.method, chain)
        layout = algorithm.layout(self.features)
        if self.table.shape != (chain.steps + 1, layout.width):
            raise ValueError(
                "this fitted method's table does not match its settings: its file is corrupt. Train again."
            )
        return Sampler(algorithm.program_for(layout, self.table), run.dtype, run.seed, stream, self.table)


def sampler_for(run: Run, chain: Chain, fit: Fit | None, stream: int) -> Sampler:
    """The chain's test paths, with the fit if there is one."""
    return fit.sampler(run, chain, stream) if fit else chain.plain_sampler(run, stream)


def train(context: Context, method: Method, features: Features | None = None) -> Fit:
    """Fit the method on the context's chain, or take that from the checkpoint. ``features`` are its basis, if built."""
    run = context.run
    chain = context.chain
    algorithm = algorithm_of(method, chain)
    algorithm.check()
    features = features or family_of(method.basis).features(context)
    layout = algorithm.layout(features)

    def as_fit(table: np.ndarray) -> Fit:
        return Fit(method, features, table, signature(chain), repr(method))

    def new_table() -> np.ndarray:
        own_chain = algorithm.training_chain()
        own_layout = algorithm.layout(features.for_training(context.pilot, own_chain.grid, method.paths))
        training = Training(run, own_chain, own_layout, method.paths, algorithm.training_cost(features))
        return algorithm.table(training, layout)

    def gives_saved_paths(table: np.ndarray) -> bool:
        return any(Job(run, as_fit(table).sampler(run, chain, use.stream())).has_earlier_work() for use in _USES)

    if run.checkpoint is None:  # this saves describing the task
        return as_fit(new_table())
    task = chain.program, repr(method), list(pack_graph(features.graph).values())
    return as_fit(trained_table(run, task, (chain.steps + 1, layout.width), new_table, gives_saved_paths))


class Fitted(Saved):
    """A trained control variate. Pass it as ``method=`` to skip training.

    It suits any problem with the same step count, scheme, dimension and payoff shape. The answer stays unbiased with
    another strike or model, though the variance falls by less the more they differ.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def __repr__(self) -> str:
        return str(self._fit)

    def _contents(self) -> Contents:
        fit = self._fit
        header: Header = {
            "fits": dict(fit.signature),
            "cells": fit.features.cells,
            "sets": len(fit.features.sets),
            "name": fit.name,
            "method": type(fit.method).__name__,
            "settings": settings_of(fit.method),
        }
        return Contents("fitted", header, {"table": fit.table, **pack_graph(fit.features.graph)})


def fit_of(fitted: Fitted) -> Fit:
    return fitted._fit


def restore_fitted(header: Header, arrays: Mapping[str, np.ndarray]) -> Fitted:
    fits = header["fits"]
    d = int(fits["dimension"])
    outputs = int(fits["number of values"])
    cells = int(header["cells"])
    sets = int(header.get("sets", 1))
    input_sizes = {"x": d + int(fits["number of tangents and weights"]), "table": len(frame(d))}
    cell, *functions = unpack_graph(arrays, input_sizes)
    if sets < 1 or len(functions) % sets or outputs % sets:
        raise ValueError("its sets of functions do not match its values")
    # Kernels index by the cell, so a file's word for its range is not taken.
    cell = cell_digit(cell, parameter(cells - 1)) if cells > 1 else ZERO
    features = Features(split(functions, sets), cell, cells, d)

    # The features stand in for the basis, which is only needed to make them.
    method = method_named(header["method"])(Polynomial(0), **header["settings"])
    table = arrays["table"]
    is_format_1 = "sets" not in header
    if is_format_1 and header["settings"].get("mode", "control") != "control":
        noises = int(fits["noise"].split()[0])
        table = importance.from_format_1(table, len(frame(d)), outputs, noises)
    return Fitted(Fit(method, features, table, fits, str(header["name"])))
