"""``solve_bsde``: to a requested error on features of its own, or by SRMDP on given strata."""

import os
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike, DTypeLike

from gpu_vr import _checks
from gpu_vr._bases.basis import Basis
from gpu_vr._bases.strata import Strata
from gpu_vr._bsde.problem import Bsde, Truncation
from gpu_vr._bsde.solution import solve_to_error
from gpu_vr._bsde.srmdp import SrmdpSettings, solve_on_strata
from gpu_vr._levels.settings import Target
from gpu_vr._levels.tolerance import Tolerance
from gpu_vr._model.functions import Driver, OfState
from gpu_vr._model.sde import SDE
from gpu_vr._results.solution import Solution
from gpu_vr._sampling.goal import DEFAULT_MAX_PATHS
from gpu_vr._schemes.custom import Scheme

if TYPE_CHECKING:
    from distributed import Client


def solve_bsde(
    sde: SDE,
    driver: Driver,
    terminal: OfState,
    *,
    rmse: float | None = None,
    rtol: float | None = None,
    basis: Basis | None = None,
    steps: int | ArrayLike | None = None,
    strata: Strata | None = None,
    paths: int | None = None,
    scheme: str | Scheme | None = None,
    degree: int = 1,
    responses: str = "reduced",
    y_bounds: tuple[float | None, float | None] | None = None,
    z_bounds: tuple[float | None, float | None] | None = None,
    final_paths: int | None = None,
    max_steps: int = 4096,
    max_paths: int = DEFAULT_MAX_PATHS,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: str = "auto",
    dtype: DTypeLike = "float64",
    threads: int | None = None,
    progress: bool | None = None,
    client: "Client | None" = None,
) -> Solution:
    """Solve Y_t = terminal(X_T) + ∫ driver(s, X, Y, Z) ds − ∫ Z·dW, and with it the semilinear PDE for u.

    Here Y = u(t, X) and Z = ∇u·σ. Give the ``rmse`` that y0 should have, or the relative ``rtol``, or both. Features
    are then built from the terminal condition and the driver, ``basis`` adds your own, and steps, paths and features
    are refined within ``max_steps`` and ``max_paths``. ``steps`` may give the coarsest grid. The scheme is ``"auto"``
    unless given. Once ``max_seconds`` have passed, it returns its best so far, with ``converged=False``.

    Or give ``steps``, ``strata`` and ``paths`` for SRMDP, whose scheme is ``"euler"`` unless given. At each step, that
    many paths start in each stratum, and y and z are fitted there by constants (``degree=0``, the paper's LP0) or
    affine functions (``degree=1``, LP1). ``responses="plain"`` is the paper's, and ``"reduced"`` takes noise out of
    them without changing their means. ``final_paths`` sizes the last run, which gives ``y0`` and ``z0``.

    The fits are truncated to ``y_bounds`` and ``z_bounds``, each ``(low, high)``.
    """
    truncation = Truncation.of(y_bounds, z_bounds)
    if rmse is None and rtol is None:
        if steps is None or strata is None or paths is None:
            raise TypeError("give the rmse that y0 should have, as in rmse=1e-3, or else steps, strata and paths")
        _checks.only_with_rmse(max_seconds=max_seconds)
        if basis is not None:
            raise ValueError("basis goes with rmse, as strata have their own. Give rmse in place of strata and paths.")
        bsde = Bsde.of(sde, "euler" if scheme is None else scheme, driver, terminal, truncation)
        settings = SrmdpSettings.of(bsde, steps, strata, paths, degree, responses, final_paths)
        with _checks.open_run(seed, device, dtype, threads, progress, client, checkpoint) as run:
            return solve_on_strata(run, bsde, settings)

    _checks.left_out("rmse chooses the basis and the paths itself", strata=strata, paths=paths, final_paths=final_paths)
    if not isinstance(basis, Basis | None):
        raise TypeError(f"basis must be a Polynomial, SmoothMax or Basis(function), not {basis!r}")
    target = Target.of(Tolerance.of(rmse, rtol), max_steps, max_paths, max_seconds).for_shape(())
    first_steps = None if steps is None else _checks.steps("steps", steps)
    bsde = Bsde.of(sde, "auto" if scheme is None else scheme, driver, terminal, truncation)
    with _checks.open_run(seed, device, dtype, threads, progress, client, checkpoint) as run:
        return solve_to_error(run, bsde, basis, first_steps, target)
