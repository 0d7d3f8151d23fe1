"""Results with an error bar."""

import html
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._methods.fitted import Fitted
from gpu_vr._results.axes import Layout, dataset
from gpu_vr._results.printing import with_errors
from gpu_vr.host.cpu import Cpu
from gpu_vr.host.paths import Sampler
from gpu_vr.kernels.interface import SCRAMBLES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

PLAIN = "plain Monte Carlo"
_PLOTTED_PATHS = 20_000  # enough for a smooth histogram, and quick to run again on the CPU
_SAVED = ("value", "stderr", "variance", "plain_variance", "paths", "seed", "device", "seconds")
_SAVED_LATER = ("converged", "steps", "sampler", "bias", "rmse")  # which format 1 lacks


def as_result(values: np.ndarray, shape: tuple[int, ...]) -> Any:
    """The values as users get them: an array of that shape, or a float if the shape is ()."""
    return np.array(values).reshape(shape) if shape else float(values[0])


def _factor(cut: float) -> str:
    return f"{cut:,.0f}" if 100 <= cut < 1e7 else f"{cut:.3g}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate:
    """A Monte Carlo estimate. The first four fields are floats, or arrays in the shape of the payoff.

    ``stderr`` covers sampling alone, not the bias of the time step. ``variance`` is that of one summand, and
    ``plain_variance`` is what it would be with no method. ``converged`` is false if a requested error was not reached.
    ``method`` says in words what ran, and ``fitted`` can be passed as ``method=`` to skip training.

    ``steps`` is the number of steps of the finest grid. Where the step's ``bias`` was estimated, ``rmse`` is the total
    error; otherwise both are None. With Sobol points ``variance`` is ``stderr``² times the paths.

    Scenarios and times put their axes in front of the payoff's. ``paths``, ``steps`` and ``bias`` are then the largest
    of any entry, and ``converged_entries`` says which entries have reached their errors.
    """

    value: Any
    stderr: Any
    variance: Any
    plain_variance: Any
    paths: int
    seed: int
    device: str
    seconds: float
    converged: bool = True
    method: str = PLAIN
    fitted: Fitted | None = None
    steps: int | None = None
    sampler: str = "random"
    bias: float | None = None
    rmse: Any = None
    _scrambles: int = SCRAMBLES
    _groups: int = 0  # of paths, if its error comes from their spread and not from that of scrambles or paths
    _notes: tuple[str, ...] = ()
    _sampler: Sampler | None = None  # these replay the first paths for `plot`
    _plain: Sampler | None = None
    _biases: np.ndarray | None = None  # of each entry, where these differ widely in size
    _are_met: np.ndarray | None = None  # flags for the entries that have reached their errors, if these differ
    _layout: Layout | None = None  # of a result with scenarios or times
    _horizon: float = math.nan  # T
    _columns: np.ndarray | None = None  # where its entries are among the samplers' outputs, if not first

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval, as (low, high): normal, or by Student's t over the scrambles of Sobol points.

        After ``expectation(..., rmse=)`` it is wider by the bias on each side.
        """
        if not 0 < _checks.real("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.95, not {level}")
        quantile = NormalDist().inv_cdf(0.5 + level / 2)
        if self.sampler == "sobol" or self._groups:
            from scipy.special import stdtrit

            quantile = float(stdtrit((self._groups or self._scrambles) - 1, 0.5 + level / 2))
        margin = quantile * self.stderr + self._shown_bias()
        return self.value - margin, self.value + margin

    @property
    def converged_entries(self) -> Any:
        """A flag for each entry of ``value``: false where it has missed its error, or failed and is NaN."""
        flags = np.full(np.size(self.value), self.converged) if self._are_met is None else self._are_met
        return flags.reshape(np.shape(self.value)) if np.ndim(self.value) else bool(flags[0])

    def to_xarray(self) -> "Dataset":
        """The result as an xarray Dataset. It needs the ``xarray`` extra.

        Returns
        -------
        xarray.Dataset
            With ``value``, ``stderr``, ``rmse`` and ``converged`` for each entry, and with the swept parameters and
            ``time`` as coordinates. ``rmse`` is NaN on a given grid, where the bias is not known.

        Examples
        --------
        >>> import gpu_vr as vr
        >>> rate = vr.Parameter(0.05, "rate")
        >>> stock = vr.models.GBM(100, rate, 0.2, T=2)
        >>> means = vr.expectation(stock, vr.At([1, 2], lambda x: x), rmse=0.01, scenarios={rate: [0, 0.1]}, seed=1)
        >>> round(float(means.to_xarray()["value"].sel(rate=0.1, time=2)))
        122
        """
        rmse = np.full(np.shape(self.value), np.nan) if self.rmse is None else self.rmse
        fields = {"value": self.value, "stderr": self.stderr, "rmse": rmse, "converged": self.converged_entries}
        return dataset(self._layout or Layout(), fields, {"seed": self.seed, "device": self.device})

    def _shown_bias(self) -> Any:
        """The bias that the printed error and the interval include, beside the standard error."""
        return as_result(np.broadcast_to(biases_of(self), np.size(self.value)), np.shape(self.value))

    def _headline(self) -> str:
        return with_errors(self.value, np.hypot(self.stderr, self._shown_bias()))

    def plot(self, ax: "Axes | None" = None, *, index: int = 0) -> "Axes":
        """Histograms of plain and reduced samples, from the run's first paths. Returns the matplotlib axes.

        ``index`` picks the entry of a vector payoff. A result with scenarios or times is drawn as a curve with its 95%
        band, or over its first two axes as a heat map; ``index`` then counts the entries of any further axes.
        """
        from gpu_vr._results.plots import plot_over_axes, plot_samples

        if self._layout is not None:
            return plot_over_axes(ax, self._layout, np.asarray(self.value), self.interval(), index)
        if self._sampler is None:
            raise ValueError("this estimate has no samples to replay: plot the Solution or the Bounds that it is from")
        index = self._entry(index)
        count = min(_PLOTTED_PATHS, self.paths)
        column = index if self._columns is None else self._columns[index]
        samplers = {"plain": self._plain, "reduced": self._sampler} if self._plain else {"plain": self._sampler}
        samples = {name: sampler.samples(Cpu(), count)[column] for name, sampler in samplers.items()}
        return plot_samples(ax, samples, np.ravel(self.value)[index])

    def _entry(self, index: int) -> int:
        return _checks.count("index", index, 0, np.size(self.value) - 1)

    def __float__(self) -> float:
        return float(self.value)

    def _cut(self) -> list[str]:
        """The factor by which the variance was cut, in words, if there is one to show. A vector shows its range."""
        with np.errstate(all="ignore"):
            cuts = np.ravel(np.divide(self.plain_variance, self.variance))
        cuts = cuts[~np.isnan(cuts)]
        is_reduced = self.fitted or self.sampler == "sobol"
        if not is_reduced or not cuts.size or self.rmse is not None:
            return []
        least = _factor(cuts.min())
        greatest = _factor(cuts.max())
        return [f"variance cut {least}×" if least == greatest else f"variance cut {least} to {greatest}×"]

    def _facts(self) -> list[str]:
        paths = f"{self.paths:,} Sobol paths" if self.sampler == "sobol" else f"{self.paths:,} paths"
        facts = [*self._cut(), paths, f"{self.seconds:.3g} s on {self.device}", f"seed {self.seed}"]
        return facts if self.converged else ["NOT CONVERGED", *facts]

    def _remarks(self) -> list[str]:
        remarks = [] if self.method == PLAIN else [f"method: {self.method}"]
        return [*remarks, *self._notes]

    def __repr__(self) -> str:
        return "\n  ".join([f"{self._headline()}  ({', '.join(self._facts())})", *self._remarks()])

    def _repr_html_(self) -> str:
        details = "<br>".join(map(html.escape, [", ".join(self._facts()), *self._remarks()]))
        return f"<p><b>{html.escape(self._headline())}</b><br><small>{details}</small></p>"


def biases_of(estimate: Estimate) -> np.ndarray | float:
    """Each entry's, in a flat list, or one for all."""
    return estimate.bias or 0.0 if estimate._biases is None else estimate._biases


def headline_of(estimate: Estimate) -> str:
    return estimate._headline()


def details_of(estimate: Estimate) -> list[str]:
    """The lines that an estimate prints, without its value: first the facts of the run, and then any remarks."""
    return [", ".join(estimate._facts()), *estimate._remarks()]


def saved_fields(estimate: Estimate) -> dict[str, Any]:
    """The fields of a scalar estimate, for a file's header."""
    return {name: getattr(estimate, name) for name in _SAVED + _SAVED_LATER} | {"notes": list(estimate._notes)}


def restored_estimate(saved: dict[str, Any]) -> Estimate:
    """The estimate that ``saved_fields`` described."""
    fields = {name: saved[name] for name in _SAVED} | {name: saved[name] for name in _SAVED_LATER if name in saved}
    return Estimate(**fields, _notes=tuple(map(str, saved["notes"])))
