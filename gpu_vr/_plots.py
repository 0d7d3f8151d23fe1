"""Pictures of results. They need the ``plot`` extra."""

from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._estimate import Estimate
from gpu_vr._levels import MultilevelEstimate
from gpu_vr._solution import Solution
from gpu_vr.host.cpu import Cpu

try:
    from matplotlib import pyplot
except ImportError as error:
    raise ImportError("plotting needs matplotlib: `pip install matplotlib`, or gpu_vr's `plot` extra") from error

_SAMPLES = 20_000


def _axes(given: Any, count: int) -> Any:
    if given is None:
        return pyplot.subplots(1, count, figsize=(2.5 + 3.5 * count, 3.8), layout="constrained")[1]
    if np.size(given) != count:
        raise ValueError(f"this plot needs {count} matplotlib axes, not {np.size(given)}")
    return given


def plot_samples(estimate: Estimate, ax: Any, index: int) -> Any:
    sampler, outputs = estimate._sampler, np.size(estimate.value)
    if sampler is None:
        raise ValueError("this estimate has no samples to replay. For a BSDE, plot the Solution itself.")
    index, count = _checks.count("index", index, 0, outputs - 1), min(_SAMPLES, estimate.paths)
    samples = {"plain": sampler.samples(Cpu(), count)[index]}
    if estimate._plain is not None:
        samples = {"plain": estimate._plain.samples(Cpu(), count)[index], "reduced": samples["plain"]}
    ax, pooled = _axes(ax, 1), np.concatenate(list(samples.values()))
    edges = np.histogram_bin_edges(pooled, 120, tuple(np.quantile(pooled, [0.0005, 0.9995])))
    for name, values in samples.items():
        ax.hist(values, edges, log=True, alpha=0.65, label=f"{name}, standard deviation {values.std():.3g}")
    ax.axvline(np.ravel(estimate.value)[index], color="black", linewidth=0.8, linestyle=":", label="estimate")
    ax.set(xlabel="value of one path", ylabel="paths", title=f"The first {count:,} paths")
    ax.legend()
    return ax


def plot_levels(estimate: MultilevelEstimate, axes: Any, index: int) -> Any:
    index, axes = _checks.count("index", index, 0, np.size(estimate.value) - 1), _axes(axes, 3)
    steps = [level.steps for level in estimate.levels]
    panels = {
        f"Variance, β = {estimate.beta:.2f}": [np.ravel(level.variance)[index] for level in estimate.levels],
        f"Absolute mean, α = {estimate.alpha:.2f}": [abs(np.ravel(level.mean)[index]) for level in estimate.levels],
        "Paths": [level.paths for level in estimate.levels],
    }
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        ax.plot(steps[:1], values[:1], "s", color="C1", label="first level")
        ax.plot(steps[1:], values[1:], "o-", color="C0", label="corrections")
        ax.set_xscale("log", base=2)
        ax.set(yscale="log", xlabel="steps", title=title)
        ax.grid(alpha=0.3)
    axes[0].legend()
    return axes


def plot_solution(solution: Solution, axes: Any, axis: int) -> Any:
    grid, x0, axes = solution._grid, solution._x0, _axes(axes, 2)
    axis = _checks.count("axis", axis, 0, x0.size - 1)
    noise, last = min(axis, np.size(solution.z0) - 1), len(solution.times) - 1
    for step in np.unique(np.linspace(0, last, 5).round().astype(int)):
        t, (centre, scale, *_) = solution.times[step], grid.frames[min(step, last - 1)]
        moved = scale[axis] * np.linspace(-1, 1, 400) * (grid.reach[axis] if np.isfinite(grid.reach[axis]) else 5)
        points = np.tile(centre, (len(moved), 1))
        points[:, axis] = line = centre[axis] * np.exp(moved) if grid.positive[axis] else centre[axis] + moved
        points, style = (
            points.reshape(-1, *x0.shape),
            {"color": pyplot.cm.viridis(0.9 * step / last), "label": f"t = {t:.3g}"},
        )
        axes[0].plot(line, solution.y(t, points), **style)
        if step < last:
            axes[1].plot(line, solution.z(t, points).reshape(len(line), -1)[:, noise], **style)
    for ax, name in zip(axes, ("y", f"z[{noise}]" if np.ndim(solution.z0) else "z"), strict=True):
        ax.set(xlabel=f"x[{axis}]" if x0.ndim else "x", title=f"{name}(t, x)")
        ax.grid(alpha=0.3)
    axes[0].legend()
    return axes
