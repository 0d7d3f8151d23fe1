"""Where pilot paths go: their states at a few times, on which a basis is placed for every grid."""

from typing import NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._model.grid import TimeGrid
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.paths import Launcher, Program
from gpu_vr.host.run import Purpose, Run

_FEWEST_STEPS = 32
_EARLY_HALVINGS = np.arange(6, 13)  # of T: paths spread fastest at the start
_LAST_SHARE = 2.0**-12  # of T, for the last step, which sets the sharpest smoothing
_LATER_SNAPSHOTS = 16
_ENTRIES, _FEWEST_PATHS, _MOST_PATHS = 1 << 16, 1024, 8192  # in one snapshot


def pilot_grid(first: TimeGrid) -> TimeGrid:
    """Always uneven."""
    while first.steps < _FEWEST_STEPS:
        first = first.halved()
    return first.with_dates(first.T * np.append(2.0**-_EARLY_HALVINGS, 1 - _LAST_SHARE))


class Cloud(NamedTuple):
    times: np.ndarray  # after 0, and up to T
    states: np.ndarray  # (entry, time, path)

    @classmethod
    def of(cls, run: Run, chain: Chain, forward: Program, advice: str) -> "Cloud":
        grid, d = chain.grid, len(chain.x)
        wanted = np.append(2.0**-_EARLY_HALVINGS, np.append(1 / 32, np.linspace(0, 1, _LATER_SNAPSHOTS + 1)[1:]))
        steps = np.unique(np.maximum(np.rint(grid.position(wanted * grid.T)).astype(int), 1)).tolist()
        paths = int(np.clip(_ENTRIES // d, _FEWEST_PATHS, _MOST_PATHS))
        device = run.device_for("", paths * forward.cost)
        launcher = Launcher(device, forward, run.dtype, run.seed, Purpose.PILOT.stream())
        record = device.xp.empty((len(steps), d, paths), run.dtype)
        for n, (first, last) in enumerate(zip([0, *steps], steps, strict=False)):
            launcher.run(0, paths, first, last, state=record[n - 1] if n else None, record=record[n : n + 1])
        states = np.asarray(device.download(record), float).swapaxes(0, 1)
        if len(bad := np.flatnonzero(~np.isfinite(states[:, -1]).all(axis=0))):
            message = (
                f"{len(bad)} of {paths} pilot paths turned NaN or infinite; the first has index {bad[0]}. {advice}"
            )
            raise NumericalError(message, len(bad), int(bad[0]))
        return cls(grid.times[steps], states)

    def at(self, grid: TimeGrid, rows: np.ndarray) -> np.ndarray:
        """Numbers for each of the cloud's times, at each of a grid's. Time 0 takes those of the first step's end."""
        place = np.interp(np.maximum(grid.times, grid.times[1]), self.times, np.arange(len(self.times)))
        before = np.minimum(place.astype(int), len(self.times) - 2)
        return rows[before] + (place - before)[:, None] * (rows[before + 1] - rows[before])
