"""Results with an error bar."""

import html
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._methods.fitted import Fitted
from gpu_vr._results.printing import with_errors
from gpu_vr.host.cpu import Cpu
from gpu_vr.host.paths import Sampler

PLAIN = "plain Monte Carlo"
_PLOTTED_PATHS = 20_000


def as_result(values: np.ndarray, shape: tuple[int, ...]) -> Any:
    return np.array(values).reshape(shape) if shape else float(values[0])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate:
    """A Monte Carlo estimate. The first four fields are floats, or arrays in the shape of the payoff.

    ``stderr`` covers sampling alone, not the bias of the time step. ``variance`` is that of one summand, and
    ``plain_variance`` is what it would be with no method. ``converged`` is false if a requested error was not reached.
    ``method`` says in words what ran, and ``fitted`` can be passed as ``method=`` to skip training.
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
    _notes: tuple[str, ...] = ()
    _sampler: Sampler | None = None  # these replay the first paths for `plot`
    _plain: Sampler | None = None

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The normal confidence interval, as (low, high)."""
        if not 0 < _checks.real("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.95, not {level}")
        margin = NormalDist().inv_cdf(0.5 + level / 2) * self.stderr
        return self.value - margin, self.value + margin

    def plot(self, ax: Any = None, *, index: int = 0) -> Any:
        """Histograms of plain and reduced samples, from the run's first paths. Returns the matplotlib axes.

        ``index`` picks the entry of a vector payoff.
        """
        from gpu_vr._results.plots import plot_samples

        if self._sampler is None:
            raise ValueError("this estimate has no samples to replay. For a BSDE, plot the Solution itself.")
        index, count = self._entry(index), min(_PLOTTED_PATHS, self.paths)
        samplers = {"plain": self._plain, "reduced": self._sampler} if self._plain else {"plain": self._sampler}
        samples = {name: sampler.samples(Cpu(), count)[index] for name, sampler in samplers.items()}
        return plot_samples(ax, samples, np.ravel(self.value)[index])

    def _entry(self, index: int) -> int:
        return _checks.count("index", index, 0, np.size(self.value) - 1)

    def __float__(self) -> float:
        return float(self.value)

    def _cut(self) -> list[str]:
        """For a vector, its least and its greatest."""
        with np.errstate(all="ignore"):
            cuts = np.ravel(np.divide(self.plain_variance, self.variance))
        cuts = cuts[~np.isnan(cuts)]
        if not (self.fitted and cuts.size):
            return []
        ends = (f"{cut:{',.0f' if 100 <= cut < 1e7 else '.3g'}}" for cut in (cuts.min(), cuts.max()))
        return [f"variance cut {' to '.join(dict.fromkeys(ends))}×"]

    def _facts(self) -> list[str]:
        facts = [*self._cut(), f"{self.paths:,} paths", f"{self.seconds:.3g} s on {self.device}", f"seed {self.seed}"]
        return facts if self.converged else ["NOT CONVERGED", *facts]

    def _remarks(self) -> list[str]:
        remarks = [] if self.method == PLAIN else [f"method: {self.method}"]
        return [*remarks, *self._notes]

    def __repr__(self) -> str:
        return "\n  ".join([f"{with_errors(self.value, self.stderr)}  ({', '.join(self._facts())})", *self._remarks()])

    def _repr_html_(self) -> str:
        details = "<br>".join(map(html.escape, [", ".join(self._facts()), *self._remarks()]))
        return f"<p><b>{html.escape(with_errors(self.value, self.stderr))}</b><br><small>{details}</small></p>"
