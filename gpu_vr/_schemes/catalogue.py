"""Time-stepping schemes. Each gives the next state as graphs in t, x and the step's noise."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpu_vr import _checks
from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.sde import Dynamics
from gpu_vr._schemes.automatic import automatic, square_root_steps
from gpu_vr._schemes.implicit import coupled, damped, tamed_drift
from gpu_vr._schemes.noise import KINDS
from gpu_vr._tracing.calculus import curvature, partial, tangent
from gpu_vr._tracing.graph import (
    TIME,
    Node,
    dot,
    entries,
    entry,
    rebuild,
    sqrt,
    substitute,
    tainted,
    total,
    walk,
)
from gpu_vr._tracing.schedule import switches_in_time
from gpu_vr._tracing.trace import shaped, trace
from gpu_vr.host.errors import ModelError


class Scheme:
    """Your own scheme: ``step(t, x, dt, xi)`` returns the next state.

    ``xi`` has an entry for each of the SDE's Brownian motions, with mean 0, variance 1 and the SDE's correlation.
    ``noise`` is ``"normal"``, ``"two_point"`` (±1) or ``"three_point"`` (0 and ±√3). ``order`` is the scheme's weak
    order: from 2 up, ``discount`` and ``running`` are integrated by the trapezoidal rule, not at the left point. On an
    uneven grid ``dt`` is that of each step.
    """

    def __init__(self, step: Callable[..., Any], noise: str = "normal", *, order: int = 1) -> None:
        if not callable(step):
            raise TypeError(f"step must be a function step(t, x, dt, xi), not {step!r}")
        self.step = step
        self.noise = _checks.choice("noise", noise, KINDS)
        self.order = _checks.count("order", order)

    def __repr__(self) -> str:
        return f"Scheme({getattr(self.step, '__name__', 'step')}, noise={self.noise!r})"


class Stepper(NamedTuple):
    """A scheme as the package sees it. ``step`` takes the model and the grid."""

    name: str
    step: Callable[[Dynamics, TimeGrid], list[Node]]
    noise: str
    order: int = 1
    is_explicit: bool = False  # in the drift, and so unstable at too long a step
    keeps_draws: bool = False  # even those that it never reads, so that draw k is Brownian motion k's


def _traced_step(step: Callable[..., Any], model: Dynamics, dt: float | Node) -> list[Node]:
    xi = shaped(model.correlate(entries("xi", model.noises)), model.noise_shape)
    result = trace(step, "step", labels=model.labels, t=TIME, x=shaped(model.x, model.shape), dt=dt, xi=xi)
    if result.size != model.dimension or result.ndim > 1:
        raise ModelError(f"step returns shape {result.shape}. It must return the next state, of shape {model.shape}.")
    # The step may clip or overwrite, and that must not bring a failed path back to life.
    return [tainted(new, [old]) for new, old in zip(result.flat, model.x, strict=True)]


def _own_step(step: Callable[..., Any], model: Dynamics, grid: TimeGrid) -> list[Node]:
    """On an even grid ``dt`` is a float. So on an uneven one, a step that needs a float is traced for each length."""
    if grid.is_even:
        return _traced_step(step, model, float(grid.dts[0]))
    with contextlib.suppress(ModelError):
        return _traced_step(step, model, grid.dt)
    lengths, which = np.unique(grid.dts, return_inverse=True)
    versions = [_traced_step(step, model, float(dt)) for dt in lengths]
    orders = [walk(version) for version in versions]
    if len({tuple(node.op if node.value is None else "" for node in order) for order in orders}) > 1:
        raise ModelError(
            "step takes other branches for other dt, and this grid is uneven. Use np.where in place of if."
        )
    merged: dict[Node, Node] = {}
    for node, *twins in zip(*orders, strict=True):
        values = np.array([each.value for each in (node, *twins)])
        if node.value is None:
            merged[node] = rebuild(node, [merged[arg] for arg in node.args])
        else:
            merged[node] = node if (values == node.value).all() else grid.per_step(values[which])
    return [merged[node] for node in versions[0]]


def _increments(model: Dynamics, dt: Node) -> list[Node]:
    """The correlated Brownian increments. An even step's root goes into the Cholesky factor, off the paths."""
    xi, root_dt = entries("xi", model.noises), sqrt(dt)
    if dt.value is None:
        return [dot(row, xi) * root_dt for row in model.root]
    return [dot([weight * root_dt for weight in row], xi) for row in model.root]


def _time_slopes(moves: list[Node], grid: TimeGrid) -> list[Node]:
    """Where there are knots or jumps in time, the slope at a step's start may say nothing of the step."""
    if not switches_in_time(moves):
        return partial(moves, TIME)
    later = substitute(moves, [TIME], [grid.end])
    return [(then - now) * (1 / grid.dt) for now, then in zip(moves, later, strict=True)]


def _euler_moves(model: Dynamics, dt: Node) -> list[Node]:
    return [drift * dt + shock for drift, shock in zip(model.drift, model.diffuse(_increments(model, dt)), strict=True)]


def _with_milsteins_term(model: Dynamics, dt: Node, so_far: list[Node]) -> list[Node]:
    result, dw = list(so_far), _increments(model, dt)
    for (i, k, n), bracket in model.brackets.items():
        result[i] = result[i] + 0.5 * bracket * (dw[k] * dw[n] - dot(model.root[k], model.root[n]) * dt)
    return result


def _moved(model: Dynamics, moves: list[Node]) -> list[Node]:
    return [x + move for x, move in zip(model.x, moves, strict=True)]


def euler(model: Dynamics, grid: TimeGrid) -> list[Node]:
    """Strong order 1/2 and weak order 1."""
    return _moved(model, _euler_moves(model, grid.dt))


def _milstein(model: Dynamics, grid: TimeGrid) -> list[Node]:
    """Without Lévy areas: strong order 1 if the noise commutes, and otherwise 1/2."""
    return _with_milsteins_term(model, grid.dt, euler(model, grid))


def _tamed(model: Dynamics, grid: TimeGrid) -> list[Node]:
    shocks = model.diffuse(_increments(model, grid.dt))
    return _moved(model, [move + shock for move, shock in zip(tamed_drift(model, grid.dt), shocks, strict=True)])


def _implicit(model: Dynamics, grid: TimeGrid) -> list[Node]:
    every = range(model.dimension)
    return _moved(model, damped(model, grid.dt, every, _euler_moves(model, grid.dt), coupled(model, every)))


def _automatic(model: Dynamics, grid: TimeGrid, with_roots: bool = True) -> list[Node]:
    moves = _euler_moves(model, grid.dt)
    return automatic(model, grid, moves, lambda: _with_milsteins_term(model, grid.dt, moves), with_roots)


def _weak_taylor2(model: Dynamics, grid: TimeGrid) -> list[Node]:
    """Kloeden and Platen's simplified weak Taylor scheme of order 2.

    V's diagonal of -1 is the Milstein term's compensator. Its other entries multiply commutators, so only those that
    meet one which is not provably zero appear.
    """
    result, dt, root, m = _milstein(model, grid), grid.dt, model.root, model.noises
    if model.commutators:
        for number, (a, b) in enumerate(itertools.combinations(range(m), 2)):
            for (i, k, n), commutator in model.commutators.items():
                area = root[k][a] * root[n][b] - root[k][b] * root[n][a]
                result[i] = result[i] + commutator * (0.5 * dt * area) * entry("xi", m + number)
    shocks = model.diffuse(_increments(model, dt))
    moves = [shock + drift * dt for shock, drift in zip(shocks, model.drift, strict=True)]
    bends = [curvature(moves, model.x, model.diffuse(list(column))) for column in zip(*root, strict=True)]
    slopes = _time_slopes(moves, grid), tangent(moves, model.x, model.drift), tangent(model.drift, model.x, shocks)
    return [
        x + 0.5 * dt * (total(slope[i] for slope in slopes) + 0.5 * total(bend[i] for bend in bends))
        for i, x in enumerate(result)
    ]


_BUILT_IN = {
    scheme.name: scheme
    for scheme in (
        Stepper("euler", euler, "normal", is_explicit=True),
        Stepper("milstein", _milstein, "normal", is_explicit=True),
        Stepper("weak_euler", euler, "two_point", is_explicit=True),
        Stepper("weak_taylor2", _weak_taylor2, "three_point", order=2, is_explicit=True),
        Stepper("tamed", _tamed, "normal", is_explicit=True),
        Stepper("implicit", _implicit, "normal"),
        Stepper("auto", _automatic, "normal"),
    )
}


def as_stepper(scheme: str | Scheme) -> Stepper:
    if callable(scheme):
        raise TypeError('a step function goes inside a Scheme: scheme=Scheme(step, noise="normal")')
    if isinstance(scheme, Scheme):
        return Stepper("custom", functools.partial(_own_step, scheme.step), scheme.noise, scheme.order)
    return _BUILT_IN[_checks.choice("scheme", scheme, _BUILT_IN)]


def with_smooth_noise(scheme: Stepper) -> Stepper:
    """For Malliavin weights, which take a step for nearly linear in its draws."""
    return scheme._replace(step=functools.partial(_automatic, with_roots=False)) if scheme.name == "auto" else scheme


def with_stable_tangents(scheme: Stepper, model: Dynamics, grid: TimeGrid) -> tuple[Stepper, list[str]]:
    """Near v = 0, an Euler step's derivative in v is unbounded, and QE's is not. Returns notes for the user too.

    QE is differentiated within each of its two laws. They share two moments, so what their switch would add falls with
    the step like the scheme's own bias.
    """
    if scheme.name in ("auto", "custom") or scheme.noise != "normal":
        return scheme, []
    if all(root.feller >= 1 for root in square_root_steps(model, grid).roots):
        return scheme, []

    def step(model: Dynamics, grid: TimeGrid) -> list[Node]:
        own = square_root_steps(model, grid).steps
        return [own.get(i, node) for i, node in enumerate(scheme.step(model, grid))]

    note = 'A variance fails the Feller condition, so it took the QE step of "auto", whose derivative stays bounded.'
    return scheme._replace(step=step), [note]
