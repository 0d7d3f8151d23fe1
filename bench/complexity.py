"""Time against root-mean-square error, after section 7 of the RCV paper."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

import gpu_vr as vr
from bench.measure import Row, Rows
from bench.problems import RCV_1D, RCV_5D

_EXAMPLES = {"7.1": RCV_1D, "7.2": RCV_5D}
_METHODS = ("plain", "MLMC", "RCV", "RRCV", "reduced MLMC")
_PAPER_SLOPES = {"7.1": (2.53, 1.99, 1.66, 1.41, None), "7.2": (2.67, 2.01, 1.80, 1.70, None)}
# The paper's exponent of the path counts, and its constants: plain, RCV's training and test, RRCV's training and test.
_PATH_RULES = {"7.1": (1.3235, 32, 32, 128, 64, 128), "7.2": (1.5476, 512, 32, 1024, 512, 128)}
_FINEST = {"7.1": (9, 9, 10, 11, 10), "7.2": (7, 7, 6, 5, 8)}  # -log2 of each method's last target


def _run(title: str, method: str, target: float, seed: int) -> vr.Estimate:
    example = _EXAMPLES[title]
    exponent, plain, *constants = _PATH_RULES[title]
    if "MLMC" in method:
        control = vr.JointCV(vr.Polynomial(3), paths=10**4) if method != "MLMC" else None
        return vr.multilevel(example.sde, example.payoff, rmse=target, method=control, seed=seed)
    settings: dict[str, Any] = {"paths": math.ceil(plain / target**2)}
    if method != "plain":
        training, test = (
            c * math.ceil(target**-exponent) for c in (constants[:2] if method == "RCV" else constants[2:])
        )
        settings = {"paths": test, "method": getattr(vr, method)(vr.Polynomial(3, payoff=True), paths=training)}
    return vr.expectation(
        example.sde, example.payoff, steps=math.ceil(target**-0.5), scheme="weak_taylor2", seed=seed, **settings
    )


def complexity(long: bool) -> Rows:
    """Time against RMSE over many runs, by the RCV paper's rules for steps and paths. Time goes as RMSE^-slope."""
    seeds = itertools.count(1)
    for title, example in _EXAMPLES.items():
        for method, finest, printed in zip(_METHODS, _FINEST[title], _PAPER_SLOPES[title], strict=True):
            errors = []
            times = []
            _run(title, method, 0.25, 0)  # compiles
            for target in 2.0 ** -np.arange(finest - 3, finest + 1):
                results: list[vr.Estimate] = []
                while len(results) < 100 and (long or len(results) < 12 or sum(r.seconds for r in results) < 15):
                    results.append(_run(title, method, float(target), next(seeds)))
                errors.append(math.sqrt(np.mean([(result.value - example.value) ** 2 for result in results])))
                times.append(float(np.median([result.seconds for result in results])))
            slope = -float(np.polyfit(np.log(errors), np.log(times), 1)[0])
            row = {"example": title, "method": method, "slope": slope, "paper's slope": printed}
            yield row | {"last RMSE": errors[-1], "last time, s": times[-1], "_rmse": errors, "_seconds": times}


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11, 5), layout="constrained")
    for ax, title in zip(figure.subplots(1, 2), _EXAMPLES, strict=True):
        for row in (row for row in rows if row["example"] == title):
            printed = row["paper's slope"]
            label = f"{row['method']}: slope {row['slope']:.2f}" + (f" (paper {printed:.2f})" if printed else "")
            ax.loglog(row["_rmse"], row["_seconds"], "o-", label=label)
        ax.set(xlabel="root-mean-square error", ylabel="seconds", title=f"Example {title}")
        ax.grid(alpha=0.3)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    figure.savefig(path, dpi=110)
