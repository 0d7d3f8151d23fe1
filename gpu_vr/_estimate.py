"""Results with an error bar."""

import html
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from gpu_vr import _checks
from gpu_vr._methods.method import Fitted
from gpu_vr.host.paths import Sampler

_SHOWN_ENTRIES = 6


def as_result(values: np.ndarray, shape: tuple[int, ...]) -> Any:
    return np.array(values).reshape(shape) if shape else float(values[0])


def _with_error(value: float, error: float) -> str:
    """The value to the error's second digit."""
    if not 0 < error < math.inf:
        return f"{value:.12g} ± {error:g}"
    decimals = 1 - math.floor(math.log10(error))
    digits = min(17, max(1, decimals + 1 + math.floor(math.log10(abs(value) or error))))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}" if 0 <= decimals <= 9 else f"{value:.{digits}g} ± {error:.2g}"


def with_errors(value: Any, error: Any) -> str:
    shown = list(map(_with_error, np.ravel(value)[:_SHOWN_ENTRIES], np.ravel(error)))
    return f"[{', '.join(shown + ['...'] * (np.size(value) > len(shown)))}]" if np.ndim(value) else shown[0]


def html_table(rows: list[list[str]]) -> str:
    cells = ("".join(f'<td style="text-align: left">{html.escape(cell)}</td>' for cell in row) for row in rows)
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"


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
    method: str = "plain Monte Carlo"
    fitted: Fitted | None = None
    _note: str = ""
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
        from gpu_vr._plots import plot_samples

        return plot_samples(self, ax, index)

    def __float__(self) -> float:
        return float(self.value)

    def _cut(self) -> list[str]:
        with np.errstate(all="ignore"):
            cut = np.sum(self.plain_variance) / np.sum(self.variance)
        return [f"variance cut {cut:{',.0f' if 100 <= cut < 1e7 else '.3g'}}×"] if self.fitted else []

    def _facts(self) -> list[str]:
        facts = [*self._cut(), f"{self.paths:,} paths", f"{self.seconds:.3g} s on {self.device}", f"seed {self.seed}"]
        return facts if self.converged else ["NOT CONVERGED", *facts]

    def _remarks(self) -> list[str]:
        return [f"method: {self.method}"] * (self.method != Estimate.method) + [self._note] * bool(self._note)

    def __repr__(self) -> str:
        return "\n  ".join([f"{with_errors(self.value, self.stderr)}  ({', '.join(self._facts())})", *self._remarks()])

    def _repr_html_(self) -> str:
        details = "<br>".join(map(html.escape, [", ".join(self._facts()), *self._remarks()]))
        return f"<p><b>{html.escape(with_errors(self.value, self.stderr))}</b><br><small>{details}</small></p>"
