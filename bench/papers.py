"""The papers' tables, beside ours."""

import statistics
from functools import partial
from typing import Any

import gpu_vr as vr
from bench import problems
from bench.measure import Row, Rows, side_by_side

# By table: each method's variance and theta in the SRCV paper.
_SRCV_PAPER: dict[int, dict[str, tuple[float, float]]] = {
    1: {"plain": (9.6e15, 1), "RCV": (1.4e17, 28.57), "RRCV": (2.7e16, 12.38), "SRCV": (6.3e-8, 1.32e-23)},
    2: {"plain": (448.9, 1), "RCV": (11271.0, 51.5), "SRCV": (14.6, 0.13)},
    3: {"plain": (1478.8, 1), "RCV": (3208.8, 4.33), "SRCV": (50.1, 0.09)},
}


def median_variance(example: problems.Example, fitted: Any, batches: int = 20) -> float:
    """Over batches of 100,000 paths: the tails are too heavy for one sample variance to say much."""
    run = partial(
        vr.expectation, example.sde, example.payoff, steps=100, scheme="weak_euler", paths=10**5, method=fitted
    )
    return statistics.median(run(seed=100 + batch).variance for batch in range(batches))


def _warm(example: problems.Example, paths: int, **settings: Any) -> vr.Estimate:
    """A run, training included, whose kernels are compiled already."""
    run = partial(vr.expectation, example.sde, example.payoff, discount=example.discount, seed=1, **settings)
    run(paths=min(paths, 10**6))
    return run(paths=paths)


def srcv(long: bool) -> Rows:
    """The SRCV paper's Tables 1 to 3. Theta is the variance ratio times the time ratio, for 10^7 paths and training."""
    basis = vr.Polynomial(1, payoff=True)
    n = 10**5
    for table, example in problems.SRCV_TABLES.items():
        order = None if table == 1 else 1
        methods: dict[str, Any] = {"plain": None, "RCV": vr.RCV(basis, paths=n, order=order)}
        methods |= {"RRCV": vr.RRCV(basis, paths=n)} if table == 1 else {}
        methods |= {"SRCV": vr.SRCV(basis, paths=n, order=order)}
        if table > 1:
            methods["GradientCV, norms"] = vr.GradientCV(problems.norms_basis(14 - 2 * table), paths=n)
            methods |= {"GradientCV, SmoothMax": vr.GradientCV(basis + vr.SmoothMax(), paths=n), "auto": "auto"}
        for name, method in methods.items():
            result = _warm(example, 10**7, steps=100, scheme="weak_euler", method=method)
            variance = median_variance(example, result.fitted)
            if method is None:
                plain = variance * result.seconds
            printed = _SRCV_PAPER[table].get(name, (None, None))
            row = {"table": table, "method": name, "mean": f"{result.value:.6g}", "variance": variance}
            row |= {"paper's": printed[0], "seconds": result.seconds, "theta": variance * result.seconds / plain}
            yield row | {"paper's theta": printed[1]}


def rcv(long: bool) -> Rows:
    """The RCV paper's examples: variances with 8 steps of order 2, 10^5 training paths and 10^6 test paths."""
    basis = vr.Polynomial(3, payoff=True)
    for title, example in (("7.1", problems.RCV_1D), ("7.2", problems.RCV_5D)):
        methods = {kind.__name__: kind(basis, paths=10**5) for kind in (vr.RCV, vr.RRCV, vr.SRCV, vr.JointCV)}
        for name, method in {"plain": None, **methods, "auto": "auto"}.items():
            result = _warm(example, 10**6, steps=8, scheme="weak_taylor2", method=method)
            if method is None:
                plain = result.variance * result.seconds
            row = {"example": title, "method": name, "variance": result.variance, "seconds": result.seconds}
            yield row | {"theta": result.variance * result.seconds / plain}


def options(long: bool) -> Rows:
    """method="auto" on everyday options, with 100 Euler steps and 10^6 paths."""
    examples = {"Black-Scholes call": problems.CALL, "digital": problems.DIGITAL, "Heston call": problems.HESTON_CALL}
    for name, example in (examples | {"Asian call": problems.ASIAN_CALL}).items():
        plain, result = (_warm(example, 10**6, steps=100, method=method) for method in (None, "auto"))
        cut = result.plain_variance / result.variance
        yield {
            "option": name,
            "variance cut": cut,
            "seconds": result.seconds,
            "theta": result.seconds / plain.seconds / cut,
        }


def milstein_tretyakov(long: bool) -> Rows:
    """Milstein and Tretyakov's examples. The paper's variances are worked out from its error bars."""

    def row(name: str, example: problems.Example, method: Any, bar: float, at_paths: float, **settings: Any) -> Row:
        result = _warm(example, 10**5, method=method, **settings)
        facts = {"example": name, "training paths": method.paths, "mean": f"{result.value:.5f}"}
        return facts | {
            "plain": result.plain_variance,
            "variance": result.variance,
            "paper's": (bar / 2) ** 2 * at_paths,
        }

    for degree, gradient, bar in ((1, "pathwise", 0.0058), (2, "basis", 0.012)):
        method = vr.MilsteinTretyakov(vr.Polynomial(degree), paths=10**4, gradient=gradient)
        yield row(f"heat, {gradient}", problems.HEAT, method, bar, 1e4, steps=100)
    for name, bars in (("harmonic", (8.2e-4, 2.4e-4, 7e-5)), ("anharmonic", (7.4e-4, 2.9e-4, 2.2e-4))):
        example, scheme = problems.oscillators(name == "anharmonic")
        for paths, bar in zip((10**3, 10**4, 10**5), bars, strict=True):
            yield row(
                name,
                example,
                vr.MilsteinTretyakov(vr.Polynomial(2), paths=paths, start=2),
                bar,
                1e6,
                steps=1000,
                scheme=scheme,
            )
    method = vr.MilsteinTretyakov(vr.Basis(problems.asset_or_nothing_basis), paths=40_000, refit_every=5, start=0.01)
    yield row("asset-or-nothing", problems.ASSET_OR_NOTHING, method, 0.0018, 4e4, steps=3000)


def multilevel(long: bool) -> Rows:
    """The 5-dimensional example at an RMSE of 2^-10, by antithetic MLMC with and without a control variate."""
    example = problems.RCV_5D
    methods = {"none": None, "JointCV": vr.JointCV(vr.Polynomial(3), paths=10**4), "auto": "auto"}
    run = partial(vr.multilevel, example.sde, example.payoff, antithetic=True, seed=1)
    side_by_side({name: partial(run, rmse=2**-6, method=method) for name, method in methods.items()}, rounds=0)
    results = {name: run(rmse=2**-10, method=method) for name, method in methods.items()}
    return [
        {"method": name, "first level": result.levels[0].steps, "error": result.value - example.value}
        | {"seconds": result.seconds, "time ratio": result.seconds / results["none"].seconds}
        for name, result in results.items()
    ]
