"""Many questions in one call, against loops of single calls and against scripts that are tuned in advance."""

import functools
import itertools
import json
import math
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import gpu_vr as vr
from bench import by_hand, sweep_problems
from bench.measure import Rows, on_one_core, side_by_side
from bench.sweep_problems import Sweep, heston_calls
from gpu_vr.host.device import Device

_SEEDS = 8
_HARDEST = 40  # scenarios, on which a script is tuned
_SLACK = 1.25  # on the error, as a few seeds measure it roughly


def _in_one_call() -> dict[str, Callable[[], object]]:
    noise = vr.Parameter(0.5)
    surface = vr.At(by_hand.MATURITIES, lambda x: np.maximum(x[0] - by_hand.STRIKES, 0))
    model = vr.models.Heston(**by_hand.SURFACE_MODEL, T=by_hand.MATURITIES[-1])
    return {
        "scenarios": functools.partial(sweep_problems.heston().solve, seed=1, threads=1),
        "parameters": functools.partial(
            vr.expectation, by_hand.well(noise), lambda x: x, scenarios={noise: by_hand.NOISES}, **by_hand.WELL_WORK
        ),
        "surface": functools.partial(vr.expectation, model, surface, rtol=0.002, seed=1, threads=1),
    }


def _many_questions() -> Rows:
    scenarios = sweep_problems.heston().scenarios
    _, v0, _, *others = by_hand.SURFACE_MODEL.values()
    prices = heston_calls(100, by_hand.STRIKES, v0, *others, by_hand.MATURITIES[:, None])  # type: ignore[call-arg]
    release = os.environ.get("GPU_VR_BENCH_RELEASE", str(Path(vr.__file__).parents[1]))
    command = [sys.executable, "-P", by_hand.__file__]
    environment = os.environ | {"PYTHONPATH": release}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment) as loops:

        def tell(line: str) -> None:
            print(line, file=loops.stdin, flush=True)

        def loop(name: str) -> None:
            assert loops.stdout
            tell(name)
            float(loops.stdout.readline())

        tell(
            json.dumps(
                {"scenarios": {name: each.tolist() for name, each in scenarios.items()}, "prices": prices.tolist()}
            )
        )
        for name, call in _in_one_call().items():
            seconds = side_by_side({"loop": functools.partial(loop, name), "call": call}, rounds=3)
            if name == "scenarios":
                seconds["loop"] *= len(scenarios["spot"]) / by_hand.TIMED_SCENARIOS
            yield {
                "job": name,
                "loop": seconds["loop"],
                "one call": seconds["call"],
                "times sooner": seconds["loop"] / seconds["call"],
            }

    for sampler, steps in itertools.product(("random", "sobol"), (100, 1000)):
        mean = functools.partial(
            vr.expectation, by_hand.well(0.7), steps=steps, paths=2**18, sampler=sampler, threads=1
        )
        at_times = vr.At(np.linspace(0.05, 5, 100), lambda x: x)
        seconds = side_by_side({"T": lambda mean=mean: mean(lambda x: x), "times": functools.partial(mean, at_times)})  # type: ignore[misc]
        yield {
            "job": f"100 times, {steps} steps, {sampler}",
            "one call": seconds["times"],
            "over the mean at T": seconds["times"] / seconds["T"],
        }


def many_questions(long: bool) -> Rows:
    """Seconds on one core. The loops run in the checkout that GPU_VR_BENCH_RELEASE names, or else in this one."""
    return on_one_core(_many_questions)


def _worst_error(values: list[np.ndarray], truth: np.ndarray, error: float) -> float:
    """The root-mean-square error over the seeds, as a share of that asked for, in the worst tenth of the scenarios."""
    squares = np.sort(((np.array(values) - truth) ** 2).mean(axis=0))
    return math.sqrt(squares[-max(len(squares) // 10, 1) :].mean()) / error


def _tuned_script(sweep: Sweep, truth: np.ndarray) -> tuple[Callable[[], object], str]:
    """The least steps times points that bring the hardest scenarios to the error."""
    import jax

    jax.config.update("jax_enable_x64", True)

    @functools.partial(jax.jit, static_argnums=2)
    def compiled(draws: Any, scenarios: Any, batch: int) -> Any:
        script = sweep.script(jax, draws)
        return jax.lax.map(lambda values: script(**values), scenarios, batch_size=batch)

    def run(steps: int, points: int, seed: int = 0, places: Any = slice(None), batch: int = 1) -> np.ndarray:
        scenarios = {name: each[places] for name, each in sweep.scenarios.items()}
        return np.asarray(compiled(sweep.draws(steps, points, seed), scenarios, batch))

    middle = sweep.step_counts[len(sweep.step_counts) // 2]
    rough = np.array([run(middle, 1024, seed) for seed in range(_SEEDS, 2 * _SEEDS)])
    hardest = np.argsort(((rough - truth) ** 2).mean(axis=0))[-_HARDEST:]
    for steps, points in sorted(itertools.product(sweep.step_counts, (1 << n for n in range(10, 20))), key=math.prod):
        errors = np.array([run(steps, points, seed, hardest) for seed in range(_SEEDS)]) - truth[hardest]
        if np.sqrt((errors**2).mean(axis=0)).max() <= _SLACK * sweep.error:
            break
    batches = side_by_side({batch: functools.partial(run, steps, points, 0, hardest, batch) for batch in (1, 4, 40)}, 2)
    return functools.partial(run, steps, points, batch=min(batches, key=batches.__getitem__)), f"{steps} × {points:,}"


def _sweeps() -> Rows:
    ratios = []
    for sweep in (sweep_problems.heston(), sweep_problems.asian(), sweep_problems.double_well()):
        truth = sweep.truth()
        script, settings = _tuned_script(sweep, truth)
        values: list[np.ndarray] = []

        def ours(sweep: Sweep = sweep, values: list[np.ndarray] = values) -> None:
            values.append(sweep.solve(seed=len(values), threads=1).value)

        seconds = side_by_side({"script": script, "ours": ours}, rounds=3)
        ratios.append(seconds["script"] / seconds["ours"])
        yield {
            "sweep": sweep.name,
            "error": sweep.error,
            "script's steps × points": settings,
            "script": seconds["script"],
            "gpu_vr": seconds["ours"],
            "times sooner": ratios[-1],
            "our error in the worst tenth": _worst_error(values, truth, sweep.error),
        }
    yield {"sweep": "geometric mean", "times sooner": float(np.exp(np.log(ratios).mean()))}


def sweeps(long: bool) -> Rows:
    """Seconds on one core for 1,000 scenarios, each to a true error, against JAX on shared Sobol points in float64."""
    return on_one_core(_sweeps)


def _sweep_scaling() -> Rows:
    launches = itertools.count()
    launch = Device.launch

    def counted(*arguments: Any, **more: Any) -> None:
        next(launches)
        launch(*arguments, **more)

    sweep_problems.heston()._replace(error=0.05).solve(seed=1, threads=1)
    with mock.patch.object(Device, "launch", counted):
        for count in (10**3, 10**4, 10**5):
            before = next(launches)
            seconds = sweep_problems.heston(count)._replace(error=0.05).solve(seed=1, threads=1).seconds
            row = {"scenarios": count, "seconds": seconds, "ms a scenario": 1e3 * seconds / count}
            yield row | {"launches": next(launches) - before - 1}


def sweep_scaling(long: bool) -> Rows:
    """A Heston call to 0.05 in ever more scenarios, on one core."""
    return on_one_core(_sweep_scaling)
