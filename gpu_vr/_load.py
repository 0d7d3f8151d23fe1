"""Open what ``.save`` wrote. docs/files.md describes the format."""

import os
from typing import Any

import numpy as np

from gpu_vr._bases import Features, Polynomial, cell_digit, frame
from gpu_vr._estimate import Estimate, as_result
from gpu_vr._graph import ZERO, parameter
from gpu_vr._methods.method import Fitted, Method
from gpu_vr._serial import unpack_graph
from gpu_vr._solution import Y0_FIELDS, Y0_NOTE, Solution
from gpu_vr._strata import Grid
from gpu_vr.host import archive


def _solution(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Solution:
    grid = Grid(arrays["cells"], arrays["reach"], arrays["positive"], bool(arrays["by_probability"]), arrays["frames"])
    table, times, x0, z0 = (arrays[name] for name in ("table", "times", "x0", "z0"))
    if table.shape[:2] != (len(times) - 1, grid.cells.prod()) or table.shape[3] != 1 + z0.size:
        raise ValueError("its table does not match its grid")
    (terminal,) = unpack_graph(arrays, {"x": x0.size})
    y0 = Estimate(**{name: header["y0"][name] for name in Y0_FIELDS}, _note=Y0_NOTE)
    z0, z0_stderr = (as_result(z.ravel(), z.shape) for z in (z0, arrays["z0_stderr"]))
    return Solution(y0, z0, z0_stderr, times, x0, grid, table, arrays["bounds"], terminal)


def _fitted(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Fitted:
    fits, cells = header["fits"], int(header["cells"])
    d = int(fits["dimension"])
    sizes = {"x": d + int(fits["number of tangents and weights"]), "table": len(frame(d))}
    cell, *nodes = unpack_graph(arrays, sizes)
    # The features stand in for the basis, which is only needed to make them.
    method = Method._by_name[header["method"]](Polynomial(0), **header["settings"])
    # Kernels index by the cell, so a file's word for its range is not taken.
    features = Features(nodes, cell_digit(cell, parameter(cells - 1)) if cells > 1 else ZERO, cells, d)
    return Fitted(method, features, arrays["table"], fits, str(header["name"]))


def restore(kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> Any:
    return {"solution": _solution, "fitted": _fitted}[kind](header, {name: np.asarray(a) for name, a in arrays.items()})


def load(path: str | os.PathLike[str]) -> Any:
    """The ``Solution`` or the fitted method that was saved at ``path``. No code in the file is run."""
    header, arrays = archive.read(path)
    if header.get("kind") == "checkpoint":
        raise ValueError(f"{path} is a checkpoint. Resume it by repeating the call with checkpoint= set to it.")
    try:
        return restore(header["kind"], header, arrays)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is corrupt ({type(error).__name__}: {error}). Save it anew.") from error
