"""``solve_bsde``: to a requested error on features of its own, or by SRMDP on given strata."""

import functools
import os
from typing import Any

from numpy.typing import ArrayLike

from gpu_vr import _checks
from gpu_vr._bases.basis import Basis
from gpu_vr._bases.strata import Strata
from gpu_vr._bsde.problem import Bounds, Bsde
from gpu_vr._bsde.solution import on_features
from gpu_vr._bsde.srmdp import on_strata
from gpu_vr._levels.controller import Limits
from gpu_vr._model.sde import SDE
from gpu_vr._results.solution import Solution
from gpu_vr._sampling.fixed_grid import DEFAULT_MAX_PATHS
from gpu_vr._schemes.catalogue import Scheme


def _bounds(name: str, value: Any) -> tuple[float, float]:
    low, high = _checks.pair(name, (None, None) if value is None else value, finite=False)
    if low.ndim or high.ndim:
        raise ValueError(f"{name} must be two numbers (low, high), not {value!r}")
    return float(low), float(high)


def solve_bsde(
    sde: SDE,
    driver: Any,
    terminal: Any,
    *,
    rmse: float | None = None,
    basis: Basis | None = None,
    steps: int | ArrayLike | None = None,
    strata: Strata | None = None,
    paths: int | None = None,
    scheme: str | Scheme | None = None,
    degree: int = 1,
    responses: str = "reduced",
    y_bounds: Any = None,
    z_bounds: Any = None,
    final_paths: int | None = None,
    max_steps: int = 4096,
    max_paths: int = DEFAULT_MAX_PATHS,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Solution:
    """Solve Y_t = terminal(X_T) + ∫ driver(s, X, Y, Z) ds − ∫ Z·dW, and with it the semilinear PDE for u.

    Here Y = u(t, X) and Z = ∇u·σ. Give the ``rmse`` that y0 should have. Features are then built from the terminal
    condition and the driver, ``basis`` adds your own, and steps, paths and features are refined within ``max_steps``
    and ``max_paths``. ``steps`` may give the coarsest grid. The scheme is ``"auto"`` unless given.

    Or give ``steps``, ``strata`` and ``paths`` for SRMDP, whose scheme is ``"euler"`` unless given. At each step, that
    many paths start in each stratum, and y and z are fitted there by constants (``degree=0``, the paper's LP0) or
    affine functions (``degree=1``, LP1). ``responses="plain"`` is the paper's, and ``"reduced"`` takes noise out of
    them without changing their means. ``final_paths`` sizes the last run, which gives ``y0`` and ``z0``.

    The fits are truncated to ``y_bounds`` and ``z_bounds``, each ``(low, high)``.
    """
    bounds = Bounds(*_bounds("y_bounds", y_bounds), *_bounds("z_bounds", z_bounds))
    open_run = functools.partial(_checks.open_run, seed, device, dtype, threads, progress, client)
    if rmse is None:
        if steps is None or strata is None or paths is None:
            raise TypeError("give the rmse that y0 should have, as in rmse=1e-3, or else steps, strata and paths")
        if basis is not None:
            raise ValueError("basis goes with rmse, as strata have their own. Give rmse in place of strata and paths.")
        bsde = Bsde(sde, "euler" if scheme is None else scheme, driver, terminal, bounds)
        return on_strata(open_run, bsde, steps, strata, paths, degree, responses, final_paths, checkpoint)

    others = {"strata": strata, "paths": paths, "final_paths": final_paths}
    if given := [name for name, value in others.items() if value is not None]:
        raise ValueError(f"rmse chooses the basis and the paths itself. Leave out {' and '.join(given)}, or rmse.")
    if not (basis is None or isinstance(basis, Basis)):
        raise TypeError(f"basis must be a Polynomial, SmoothMax or Basis(function), not {basis!r}")
    limits = Limits.of(rmse, max_steps, max_paths)
    first = None if steps is None else _checks.steps("steps", steps)
    bsde = Bsde(sde, "auto" if scheme is None else scheme, driver, terminal, bounds)
    with open_run() as run:
        return on_features(run, bsde, basis, first, limits, checkpoint)
