"""Timing, and tables of results."""

import multiprocessing
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

Row = dict[str, Any]
Rows = Iterable[Row]


def side_by_side(runs: Mapping[Any, Callable[[], Any]], rounds: int = 5) -> dict[Any, float]:
    """The best seconds of each run, after one call to compile it. The runs take turns, so noise falls on all alike."""
    best = dict.fromkeys(runs, float("inf"))
    for turn in range(rounds + 1):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            if turn:
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def _pinned(rows: Any, function: Callable[..., Rows], *arguments: Any) -> None:
    os.environ["JAX_PLATFORMS"] = "cpu"
    for row in function(*arguments):
        rows.put(row)


def on_one_core(function: Callable[..., Rows], *arguments: Any) -> Rows:
    """Run in a new process that is held to one core before any library starts its threads. Rows come as they finish."""
    context = multiprocessing.get_context("spawn")
    cores = os.sched_getaffinity(0)
    with context.Manager() as manager, ProcessPoolExecutor(1, context) as pool:
        rows = manager.Queue()
        os.sched_setaffinity(0, {max(cores)})  # for the new process to inherit
        try:
            done = pool.submit(_pinned, rows, function, *arguments)
        finally:
            os.sched_setaffinity(0, cores)
        done.add_done_callback(lambda _: rows.put(None))
        yield from iter(rows.get, None)
        done.result()


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= value < 1e6 else f"{value:.3g}"
    return "" if value is None else str(value)


def markdown(rows: Sequence[Row]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    table = [names, ["---"] * len(names), *([cell(row.get(name)) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in table)
