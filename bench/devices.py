"""The CPU against a GPU, on a user's own machine."""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import gpu_vr as vr
from bench.measure import Row, Rows
from bench.workloads import LONG_CALLS


def _cold_and_warm(name: str, device: str, folder: str) -> list[float]:
    os.environ |= {"CUPY_CACHE_DIR": folder, "GPU_VR_CACHE_DIR": folder}
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        LONG_CALLS[name](device=device)
        seconds.append(time.perf_counter() - start)
    return seconds


def devices(long: bool) -> Rows:
    """Seconds with all cores and with the first GPU.

    A cold call is the first of a new process, and finds only what the calls above it have compiled.
    """
    places = {"CPU": "cpu"} | ({"GPU": "cuda", "auto": "auto"} if any(each.usable for each in vr.devices()[1:]) else {})
    with tempfile.TemporaryDirectory() as folder:
        for name in LONG_CALLS:
            row: Row = {"call": name}
            for place, device in places.items():
                own_folder = Path(folder, place)
                own_folder.mkdir(exist_ok=True)
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    cold, warm = process.submit(_cold_and_warm, name, device, str(own_folder)).result()
                row |= {f"{place}, cold": cold, f"{place}, warm": warm}
            yield row | {"CPU over GPU, warm": row["CPU, warm"] / row["GPU, warm"] if "GPU" in places else "no GPU"}


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    columns = [key for key in rows[0] if key.endswith(("cold", "warm")) and "over" not in key]
    figure = Figure((8, 1.2 + 0.2 * len(rows) * (len(columns) + 1)), layout="constrained")
    ax = figure.subplots()
    for number, column in enumerate(columns):
        places = np.arange(len(rows)) + number / (len(columns) + 1)
        shade = 0.45 if column.endswith("cold") else 1
        bars = ax.barh(
            places, [row[column] for row in rows], 1 / (len(columns) + 1), color=f"C{number // 2}", alpha=shade
        )
        bars.set_label(column)
        ax.bar_label(bars, fmt="%.3g", padding=3, fontsize=8)
    ax.set_yticks(np.arange(len(rows)) + (len(columns) - 1) / (len(columns) + 1) / 2, [row["call"] for row in rows])
    ax.set(xscale="log", xlabel="seconds")
    ax.margins(x=0.1)
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=len(columns))
    figure.savefig(path, dpi=110)
