"""The ``gpu-vr`` command."""

import argparse
import contextlib
import json
import platform
import sys
import time
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import numpy as np

import gpu_vr as vr
from gpu_vr._cli.cases import CASES, TOLERANCE, Case, disagreement
from gpu_vr.host import cache, discovery, memory
from gpu_vr.host.archive import replacing

Row = dict[str, str | float | bool]

_WITHOUT_A_GPU = "`gpu-vr info` lists the devices, and --device picks one. gpu_vr itself runs without a GPU."
_PACKAGES = (
    "numpy",
    "numba",
    "llvmlite",
    "sympy",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "cupy",
    "nvidia-ml-py",
    "distributed",
)


def versions() -> dict[str, str]:
    """The versions of gpu_vr, Python, and those of the packages it can use that are installed."""
    found = {"gpu_vr": vr.__version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _info() -> int:
    found = vr.devices()
    sizes = []
    with contextlib.suppress(OSError):
        sizes = [entry.stat().st_size for entry in cache.folder().glob("*.o")]
    print("Devices", *found, sep="\n  ")
    if len(found) == 1:
        print("  no GPU found")
    print("Versions", *(f"{name} {version}" for name, version in versions().items()), sep="\n  ")
    print(f"Cache\n  {cache.folder()}: {len(sizes)} compiled modules, {memory.in_units(sum(sizes))}")
    return 0


def _result(case: Case, device: str, dtype: str) -> np.ndarray:
    """At the smallest size. This also compiles the kernels, so it comes before any timing."""
    return case(1, seed=1, device=device, dtype=dtype)


def _seconds(case: Case, size: int, device: str, dtype: str) -> float:
    start = time.perf_counter()
    case(size, seed=1, device=device, dtype=dtype)
    return time.perf_counter() - start


def _check(device: str, size: int, only: str, report: Path | None) -> int:
    """Run ``gpu-vr check``. The exit status is 0 if all cases agree, 1 if some do not, and 2 if none was run."""
    rows: list[Row] = []
    if report and not report.resolve().parent.is_dir():
        print(f"Nothing was checked: the folder of {report} does not exist. Create it first.", file=sys.stderr)
        return 2
    if report and report.is_dir():
        print(f"Nothing was checked: {report} is a folder. Name a file, such as report.json.", file=sys.stderr)
        return 2
    outcome = "interrupted"
    try:
        status, outcome = _compare(device, size, only, rows)
        print(outcome, file=sys.stderr if status == 2 else sys.stdout)
    finally:
        if report:
            facts = {
                "outcome": outcome,
                "devices": list(map(str, vr.devices())),
                "system": platform.platform(),
                "versions": versions(),
                "size": size,
                "cases": rows,
            }
            with replacing(report) as file:
                file.write(json.dumps(facts, indent=1).encode())
            print(f"The report is in {report}.")
    return status


def _compare(device: str, size: int, only: str, rows: list[Row]) -> tuple[int, str]:
    """The exit status and the verdict. Each case's figures are printed, and added to ``rows``."""
    try:
        name = discovery.select(discovery.device_name(device), otherwise=_WITHOUT_A_GPU).name
    except (vr.DeviceError, ValueError) as error:
        return 2, f"Nothing was checked: {error}"
    chosen = {title: case for title, case in CASES.items() if only.lower() in title.lower()}
    if not chosen:
        return 2, f"Nothing was checked: no case matches {only!r}; they are {', '.join(CASES)}"
    if name == "cpu":
        return 2, "Nothing was checked: --device must be a GPU"
    print(f"{'case':<30}{'dtype':<9}{'difference':>10}{'cpu, s':>10}{f'{name}, s':>12}")
    for title, case in chosen.items():
        for dtype, tolerance in TOLERANCE.items():
            reference = _result(case, "cpu", dtype)
            cpu_seconds = _seconds(case, size, "cpu", dtype)
            row: Row = {"case": title, "dtype": dtype, "tolerance": tolerance, "cpu seconds": cpu_seconds}
            rows.append(row)
            try:
                gap = disagreement(_result(case, name, dtype), reference)
                seconds = _seconds(case, size, name, dtype)
                row |= {"difference": gap if np.isfinite(gap) else "not finite", "gpu seconds": seconds}
                row["ok"] = bool(gap <= tolerance)
                line = f"{gap:>10.1e}{cpu_seconds:>10.3f}{seconds:>12.3f}  {'ok' if row['ok'] else 'MISMATCH'}"
            except Exception as error:
                row |= {"error": f"{type(error).__name__}: {error}", "ok": False}
                line = f"FAILED: {row['error']}"
            print(f"{title:<30}{dtype:<9}{line}", flush=True)
    failures = len([row for row in rows if not row["ok"]])
    if failures:
        return 1, f"{failures} checks failed. Do not trust {name}."
    return 0, f"{name} agrees with the CPU."


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="gpu-vr", description="Inspect and check a gpu_vr installation.")
    parser.add_argument("--version", action="version", version=f"gpu_vr {vr.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("info", help="list the devices, versions and compile cache")
    check = commands.add_parser("check", help="compare every kernel on a GPU with the CPU, and time both")
    check.add_argument("--device", default="cuda", help="the GPU to check (default: cuda)")
    check.add_argument("--size", type=int, default=100, help="thousands of paths, for the times only (default: 100)")
    check.add_argument("--only", default="", metavar="TEXT", help="run just the cases whose name holds TEXT")
    check.add_argument("--report", type=Path, metavar="FILE", help="also write the results and versions there, as JSON")
    options = parser.parse_args(arguments)
    if options.command == "info":
        return _info()
    if options.size < 1:
        parser.error("--size must be at least 1")
    return _check(options.device, options.size, options.only, options.report)
