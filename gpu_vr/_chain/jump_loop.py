"""Jumps that are made one by one in a loop of the path kernel, between its steps.

This is Anderson's next reaction method. Jump n comes when the rate's integral since the last one reaches an exponential
draw, and the rate is then taken anew. A step has no fixed room, and costs as many turns as it has jumps. The draws go
by the jump's number, so a path meets the same ones on every grid.

The loop runs before each step and after the last, while the rest of the model stands still. If each run covers half of
the steps on either side, that is Strang's splitting, of weak order 2.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_vr._model.grid import TimeGrid
from gpu_vr._model.jumps import JumpLaw
from gpu_vr._tracing.graph import (
    TIME,
    Node,
    apply,
    dot,
    entries,
    maximum,
    select,
    series,
    substitute,
    where,
)
from gpu_vr._tracing.schedule import switches_in_time

MOST_JUMPS = (
    1 << 21
)  # on a path. One that is about to make more fails, so that an explosion ends. float32 counts so far.
LOOP_ENTRIES = 3  # at the end of the state: the rate's integral, the count of jumps, and the share of the time left


class JumpLoop(NamedTuple):
    jumps: JumpLaw
    inside: list[Node]  # a barrier's boundaries; a path that is outside jumps no more
    grid: TimeGrid
    has_dates: bool  # a contract's memory and an impulse must see all of a step's jumps at its end
    is_start_drawn: bool  # by the first step, so that no run can come before that
    turns_a_path: float  # for the modelled cost

    @property
    def draws(self) -> int:
        """Normal ones, for a jump. The squares of the first two make its exponential draw."""
        return 2 + len(self.jumps.z)

    @property
    def _covers_the_next_step(self) -> bool:
        return self.has_dates or bool(switches_in_time([self.jumps.rate, *self.jumps.size]))

    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """For the run at each of the grid's times: how much it covers of the step before, and of the step after."""
        dts = self.grid.dts
        after = np.append(dts if self._covers_the_next_step else dts / 2, 0)
        if self.is_start_drawn:
            after[0] = 0
        return np.append(0, dts - after[:-1]), after

    def shares_before(self, stops: np.ndarray) -> np.ndarray:
        """For each of the grid's times: the share of its run that comes before a value is taken there, if one is."""
        before, after = self._parts()
        shares = np.zeros(self.grid.steps + 1)
        shares[stops] = np.divide(before, before + after, out=np.zeros_like(shares), where=before > 0)[stops]
        return shares

    def _durations_and_time(self) -> tuple[Node, Node]:
        """How long each run of the loop lasts, and the time at which it reads the model."""
        before, after = self._parts()
        return series(before + after), TIME + 0.5 * self.grid.dt if self._covers_the_next_step else TIME

    def turn(self, state: Sequence[Node]) -> list[Node]:
        """The state after the next jump, or at the end of the time. The kernel goes on while any time is left."""
        *path_state, integral, count, left = state
        jumps = self.jumps
        duration, time = self._durations_and_time()
        first, second, *z = entries("xi", self.draws)
        rate, *rest = substitute([jumps.rate, *jumps.size, *self.inside], [TIME, *jumps.z], [time, *z])
        sizes = rest[: len(jumps.size)]
        for boundary in rest[len(jumps.size) :]:
            rate = select(0, boundary, rate, 0)

        expected = where(left * duration, rate * (left * duration), 0)
        to_go = maximum(0.5 * dot([first, second], [first, second]) - integral, 0)
        is_sound = apply("le", 0, expected) * apply("lt", count + expected, MOST_JUMPS)
        happens = where(is_sound, select(to_go, expected, 1, 0), 0)
        x = [old + where(happens, size, 0) for old, size in zip(jumps.x, sizes, strict=True)]
        x[0] = where(is_sound, x[0], math.nan)
        return [
            *x,
            *path_state[len(x) :],
            where(happens, 0, integral + expected),
            count + happens,
            where(happens, left * (1 - to_go / expected), 0),
        ]
