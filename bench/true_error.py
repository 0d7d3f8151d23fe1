"""Time to a true error, against peers whose steps and points were tuned in advance."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import gpu_vr as vr
from bench import experts
from bench.measure import Row, Rows, on_one_core, side_by_side
from gpu_vr.models import GBM, Bates, Heston

_SCRAMBLES = 8  # for a peer's error bar, as in SciPy's qmc_quad. Its tuning takes twice as many.
_PATIENCE = 2  # times the fastest peer's seconds, after which another's tuning stops
_LONGEST = 8.0  # seconds
_SEEDS = 20
_HAND_STEPS = 4, 8, 16, 32, 48, 64, 128


class Case(NamedTuple):
    sde: vr.SDE
    payoff: Any
    discount: float
    truth: float
    error: float
    scripts: Sequence[experts.Script]  # those that tuning tries
    quantlib: Callable[[experts.QuantLib], Callable[[int], float]] | None = None

    def solve(self, seed: int = 1, **settings: Any) -> vr.Estimate:
        settings = settings or {"rmse": self.error}
        return vr.expectation(
            self.sde, self.payoff, discount=self.discount, seed=seed, device="cpu", threads=1, **settings
        )


def _call(x: Any, *memory: Any) -> Any:
    return np.maximum(np.ravel(x)[0] - 100, 0)


def _heston(
    r: float, kappa: float, xi: float, rho: float, T: int, truth: float, error: float, steps: Sequence[int]
) -> Case:
    scripts = [experts.heston(r, kappa, xi, rho, T, count) for count in steps]
    sde = Heston(100, 0.04, r, kappa, 0.04, xi, rho, T)
    return Case(sde, _call, r, truth, error, scripts, lambda ql: ql.heston(r, kappa, xi, rho, T, steps[1]))


def _basket(assets: int, truth: float, error: float) -> Case:
    sigma = np.linspace(0.15, 0.35, assets)
    sde = GBM(100, 0.05, sigma, 1, correlation=0.4)
    scripts = [experts.basket(sigma, 0.4)]
    return Case(sde, lambda x: _call(x.mean()), 0.05, truth, error, scripts, lambda ql: ql.basket(sigma, 0.4))


_STOCK = GBM(100, 0.05, 0.2, 1)
_MONTHS = np.arange(1, 13) / 12
_DAYS = np.arange(1, 253) / 252
_JUMPS = 0.5, -0.1, 0.15
_AUTOCALLABLE = vr.Path(
    3 * _MONTHS,
    lambda x, a: a * np.where(x >= 70, 100, x),
    start=1,
    cashflow=lambda t, x, a: a * (x >= 100) * (100 + 8 * t),
    update=lambda t, x, a: a * (x < 100),
)
# The baskets' values are from long runs on which the script and gpu_vr agree. The double well's
# is from its PDE, and the others are from Fourier integrals, quadrature and closed forms.
CASES = {
    "mild Heston call": _heston(0.05, 5, 0.25, -0.5, 1, 10.459672, 1e-4, (96, 128, 192)),
    "Heston call, Andersen's case I": _heston(0, 0.5, 1, -0.9, 10, 13.084670, 6e-3, (40, 48, 64)),
    "basket of 5": _basket(5, 9.76276, 2e-5),
    "basket of 30": _basket(30, 9.03432, 3e-5),
    "Asian, 12 dates": Case(
        _STOCK,
        vr.Path(_MONTHS, lambda x, a: _call(a), update=lambda t, x, a: a + x / 12),
        0.05,
        6.156041,
        1e-5,
        [experts.asian(12)],
        lambda ql: ql.asian(12),
    ),
    "barrier, 252 dates": Case(
        _STOCK,
        vr.Path(_DAYS, lambda x, a: a * _call(x), start=1, update=lambda t, x, a: a * (x > 90)),
        0.05,
        8.913871,
        4e-3,
        [experts.barrier(252)],
        lambda ql: ql.barrier(252),
    ),
    "autocallable": Case(GBM(100, 0.05, 0.2, 3), _AUTOCALLABLE, 0.05, 97.897944, 1.4e-3, [experts.autocallable()]),
    "local volatility": Case(
        vr.SDE(0, lambda t, x: 2 * np.sqrt(x), 100.0, 1),
        _call,
        0,
        7.968853,
        5e-6,
        [*map(experts.local_volatility, (4, 8, 16))],
    ),
    "Bates call": Case(
        Bates(100, 0.04, 0.05, 1.5, 0.04, 0.5, -0.7, *_JUMPS, 1),
        _call,
        0.05,
        11.448797,
        3e-4,
        [experts.heston(0.05, 1.5, 0.5, -0.7, 1, steps, _JUMPS) for steps in (24, 32, 48)],
    ),
    "double well": Case(
        vr.SDE(lambda t, x: x - x**3, 1, 4.0, 1),
        np.square,
        0,
        1.0614556,
        4e-5,
        [*map(experts.double_well, (64, 96, 128))],
    ),
}


def _timed(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return run(), time.perf_counter() - start


def _tuned(
    case: Case, script: Callable[[int, int], np.ndarray], longest: float
) -> tuple[Callable[[], Any], float] | None:
    """The fewest points that meet the error, with their seconds. A bias counts only as far as it shows."""
    for points in (1 << power for power in itertools.count(8)):
        means, seconds = _timed(partial(script, points, 2 * _SCRAMBLES))
        variance = means.var(ddof=1) / _SCRAMBLES
        squared_bias = max((means.mean() - case.truth) ** 2 - variance / 2, 0)
        if variance + squared_bias <= case.error**2:
            return partial(script, points, _SCRAMBLES), seconds / 2
        if seconds > longest or squared_bias > case.error**2 + 4 * variance:
            break
    return None


def _tuned_quantlib(
    case: Case, value: Callable[[int], float], longest: float
) -> tuple[Callable[[], Any], float] | None:
    """Its points are not scrambled, so the error is taken over a size and its double, lest one be lucky."""
    miss = math.inf
    seconds = 0.0
    for points in (1 << power for power in itertools.count(10)):
        result, longer = _timed(partial(value, points))
        if math.hypot(miss, result - case.truth) <= math.sqrt(2) * case.error:
            return partial(value, points // 2), seconds
        if longer > longest:
            break
        miss = result - case.truth
        seconds = longer
    return None


def _peers(case: Case) -> dict[str, Callable[[], Any]]:
    """Each at its best, if that is near the fastest."""
    best: dict[str, tuple[Callable[[], Any], float]] = {}

    def attempt(name: str, tune: Callable[..., Any], run: Callable[..., Any]) -> None:
        longest = min([_LONGEST, *(_PATIENCE * seconds for _, seconds in best.values())])
        if (found := tune(case, run, longest)) and found[1] < best.get(name, (None, math.inf))[1]:
            best[name] = found

    for script in case.scripts:
        for by_components in (True, False) if script.steps > 1 else (True,):
            attempt("script", _tuned, partial(experts.scipy_script, script, by_components))
        attempt("QMCPy", _tuned, partial(experts.qmcpy_script, script))
    if case.quantlib:
        attempt("QuantLib", _tuned_quantlib, case.quantlib(experts.QuantLib()))
    return {name: run for name, (run, _) in best.items()}


def _true_error(names: Sequence[str]) -> Iterator[Row]:
    ratios = []
    for name in names:
        case = CASES[name]
        peers = _peers(CASES[name])
        errors = [case.solve(seed).value - case.truth for seed in range(_SEEDS)]
        seconds = side_by_side(peers | {seed: partial(case.solve, seed) for seed in range(5)}, rounds=2)
        ours = float(np.mean([seconds[seed] for seed in range(5)]))
        ratios.append(min((seconds[peer] for peer in peers), default=_LONGEST) / ours)
        yield {
            "problem": name,
            "error": case.error,
            "our true error": math.sqrt(np.mean(np.square(errors))),
            "gpu_vr": ours,
            **{peer: seconds.get(peer, "slower") for peer in ("script", "QMCPy")},
            "QuantLib": seconds.get("QuantLib", "slower" if case.quantlib else "no engine"),
            "times sooner": ratios[-1],
        }
    yield {"problem": "geometric mean", "times sooner": float(np.exp(np.log(ratios).mean()))}


def true_error(long: bool) -> Rows:
    """Seconds to a true root-mean-square error on one core. Ours include pilots; the peers' leave out their tuning."""
    return on_one_core(_true_error, list(CASES))


def _by_hand(names: Sequence[str]) -> Iterator[Row]:
    for name in names:
        case = CASES[name]
        best = None
        case.solve()
        own = case.solve()
        exact = own.bias == 0
        for steps, method in itertools.product([1] if exact else _HAND_STEPS, (None, "auto")):
            longest = best[0] if best else own.seconds
            settings: dict[str, Any] = {"steps": steps, "scheme": "auto", "sampler": "sobol", "method": method}
            for paths in (1 << power for power in itertools.count(13)):
                result = case.solve(paths=paths, **settings)
                bias = max(abs(result.value - case.truth) - result.stderr, 0)
                if math.hypot(result.stderr, bias) <= case.error and not (best and best[0] < result.seconds):
                    best = result.seconds, settings | {"paths": paths}
                if (
                    result.stderr < case.error / 2
                    or result.seconds > longest / 1.5
                    or bias > case.error + 2 * result.stderr
                ):
                    break
        runs: dict[Any, Callable[[], Any]] = {seed: partial(case.solve, seed) for seed in range(5)}
        seconds = side_by_side(runs | ({"hand": partial(case.solve, **best[1])} if best else {}), rounds=1)
        ours = float(np.mean([seconds[seed] for seed in range(5)]))
        hand = seconds.get("hand")
        found = (
            f"{best[1]['steps']} steps, {best[1]['paths']:,} paths, {best[1]['method']}" if best else "none as quick"
        )
        yield {"problem": name, "rmse=": ours, "by hand": hand, "settings": found, "ratio": hand and ours / hand}


def by_hand(long: bool) -> Rows:
    """Seconds of rmse= against the best steps, paths and method that a search finds with the true value in hand."""
    return on_one_core(_by_hand, list(CASES))
