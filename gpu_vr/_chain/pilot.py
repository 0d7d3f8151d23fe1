"""Pilot paths: a few thousand plain paths of their own stream, which show where the process goes.

A solver makes one ``Pilot``, and all its diagnostics and bases read that. The paths run when they are first asked for,
so a call that needs none pays nothing. No estimate averages them.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr.host.device import Device
from gpu_vr.host.errors import NumericalError
from gpu_vr.host.paths import Launcher, Program
from gpu_vr.host.run import Purpose, Run
from gpu_vr.kernels.interface import LANES

PILOT_STEPS = 32  # where the solver chooses the grid: on so many steps, the chain's tails are like the SDE's
PILOT_PATHS = 4096  # these meet an event whose chance is 1 in 1,000, and give a spread to about 1%
_SNAPSHOTS = 32  # at least, along a path of that many steps

# Only the first paths are *watched*, or kept at every snapshot: as many as memory and time allow.
_WATCHED_ENTRIES = 1 << 17  # of one snapshot: a megabyte
_WATCHING_COST = 1e8  # modelled: a tenth of a second
_FEWEST_WATCHED = 256


def _usual_snapshots(steps: int) -> np.ndarray:
    """Evenly spaced steps and the last one. The first gap is divided again, since paths spread fastest at the start."""
    chosen = {steps}
    until = steps
    while until > 1:
        gap = max(1, until // _SNAPSHOTS)
        chosen.update(range(gap, until, gap))
        until = gap
    return np.array(sorted(chosen))


class Pilot:
    """Paths of a chain, with their states after each of the steps ``snapshots``, the last of which ends at T.

    With ``paths``, all so many are watched. ``forward`` is the chain's program and ``launcher`` runs it, for a caller
    that has built either already.
    """

    def __init__(
        self,
        run: Run,
        chain: Chain,
        snapshots: np.ndarray | None = None,
        paths: int | None = None,
        forward: Program | None = None,
        launcher: Launcher | None = None,
    ) -> None:
        self.run = run
        self.chain = chain
        self.snapshots = _usual_snapshots(chain.steps) if snapshots is None else snapshots
        self.times = chain.grid.times[self.snapshots]
        self.paths = paths or PILOT_PATHS
        self._watches_all = paths is not None
        self._forward = forward
        self._first: Pilot | None = None
        if launcher:
            self._launcher = launcher

    def first(self, paths: int) -> "Pilot":
        """Its first paths alone, for what needs no more. They are not run again for the whole."""
        if paths >= self._watched or "record" in vars(self):
            return self
        if self._first and self._first.paths >= paths:
            return self._first
        self._first = Pilot(self.run, self.chain, self.snapshots, paths, launcher=self._launcher)
        return self._first

    @cached_property
    def _launcher(self) -> Launcher:
        program = self._forward or self.chain.forward
        device = self.run.device_for("", self.paths * program.cost)
        return Launcher(device, program, self.run.dtype, self.run.seed, Purpose.PILOT.stream())

    @property
    def _device(self) -> Device:
        return self._launcher.device

    @property
    def _watched(self) -> int:
        if self._watches_all:
            return self.paths
        affordable = min(_WATCHED_ENTRIES / len(self.chain.x), _WATCHING_COST / self._launcher.program.cost)
        return int(np.clip(affordable, _FEWEST_WATCHED, self.paths))

    def _recorded(self, launcher: Launcher, first_path: int = 0) -> np.ndarray:
        """The watched paths' whole states from that one on, as (entry, snapshot, path)."""
        paths = self._watched - first_path
        record = self._device.xp.empty((len(self.snapshots), launcher.size, paths), self.run.dtype)
        done = 0
        step = 0
        for gap, equal_gaps in itertools.groupby(np.diff(self.snapshots, prepend=0).tolist()):
            count = len(list(equal_gaps))  # one launch takes evenly spaced snapshots
            state = record[done - 1] if done else None
            launcher.run(first_path, paths, step, step + count * gap, state=state, record=record[done : done + count])
            done += count
            step += count * gap
        return np.asarray(self._device.download(record), float).swapaxes(0, 1)

    @cached_property
    def record(self) -> np.ndarray:
        """``states``, with any entries that the program adds."""
        if self._first is None:
            return self._recorded(self._launcher)
        return np.concatenate([self._first.record, self._recorded(self._launcher, self._first.paths)], axis=2)

    @property
    def states(self) -> np.ndarray:
        """The watched paths, as (entry, snapshot, path). Those that failed are among them."""
        return self.record[: len(self.chain.x)]

    @cached_property
    def survival(self) -> np.ndarray:
        """Their chances of having stayed inside a barrier, as (time from the start, path).

        A failed path counts as alive.
        """
        alive = np.ones(self.states_from_start.shape[1:])
        if self.chain.problem.terms.inside:
            program = self.chain.forward_with_survival
            launcher = Launcher(self._device, program, self.run.dtype, self.run.seed, Purpose.PILOT.stream())
            alive[1:] = np.nan_to_num(self._recorded(launcher)[len(self.chain.x)], nan=1)
        return alive

    @property
    def turns_a_path(self) -> float:
        """Of a loop of jumps. Paths that run side by side wait for the one with the most."""
        counts = self.record[-2, -1]
        return float(counts[: len(counts) // LANES * LANES].reshape(-1, LANES).max(axis=1).mean())

    @cached_property
    def final_states(self) -> np.ndarray:
        """All paths at T, as (entry, path). Failed ones are left out, for the run itself to report."""
        if self.chain.jump_loop:  # the last jumps come after the last snapshot
            states = np.asarray(self._device.download(self._launcher.results(0, self._watched)), float)
        else:
            states = self.states[:, -1]
        if self._watched < self.paths:
            others = self._device.download(self._launcher.results(self._watched, self.paths))
            states = np.hstack([states, others])
        is_finite = np.isfinite(states).all(axis=0)
        return states[:, is_finite] if is_finite.any() else self.chain.start[:, None]

    @cached_property
    def states_from_start(self) -> np.ndarray:
        """``states``, with time 0 as a first snapshot."""
        start = np.broadcast_to(self.chain.start[:, None, None], (len(self.chain.x), 1, self.states.shape[2]))
        return np.concatenate([start, self.states], axis=1)

    @property
    def times_from_start(self) -> np.ndarray:
        return np.append(0, self.times)

    def latest_snapshot(self, times: np.ndarray) -> np.ndarray:
        """For each time, the place in ``states_from_start`` of the last snapshot that is not after it."""
        return np.searchsorted(self.times, times, side="right")

    def every_step_backwards(self) -> Iterator[tuple[int, np.ndarray]]:
        """All paths' states at every step, from the last down to 0. They are replayed, so none need be kept."""
        downloads = (self._device.download_later(states) for _, states in self._launcher.backwards(self.paths))
        for step, states in zip(range(self.chain.steps, -1, -1), self._device.in_turn(downloads), strict=True):
            yield step, states.astype(float)

    def require_finite(self, states: np.ndarray) -> None:
        """Raise if any of these paths, as (entry, path), has failed."""
        failed = np.flatnonzero(~np.isfinite(states).all(axis=0))
        if len(failed):
            raise NumericalError(
                f"{len(failed)} of {states.shape[1]} pilot paths turned NaN or infinite; the first has index "
                f"{failed[0]}. {self.chain.problem.advice_on_failure}",
                len(failed),
                int(failed[0]),
            )
