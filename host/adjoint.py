"""Launch the adjoint kernel over a batch of test paths."""

import math
from dataclasses import dataclass
from typing import Any

from gpu_vr.host.device import Array, Device, stride
from gpu_vr.host.paths import Launcher, Program
from gpu_vr.kernels.interface import FAN, LANES, Source
from gpu_vr.kernels.signatures import Adjoint

_TAPE = 1024  # numbers for each path, which a CPU core's cache holds for all its lanes
_SHORTEST_SEGMENT = 16  # steps, even if they overfill the tape, so that a large state does not need a snapshot a step


@dataclass(frozen=True)
class Sweep(Program):
    """One use of the adjoint kernel. See ``cuda/adjoint.cu``."""

    source: Source[Any, Any]
    columns: int = 0

    @property
    def outputs(self) -> int:
        return self.columns

    @property
    def _row(self) -> int:
        """The numbers that the tape keeps of one step: its state and its noise."""
        sizes = self.source.sizes
        return int(sizes.state + sizes.draws + sizes.signs)

    @property
    def segment(self) -> int:
        """The steps that are taped at a time. The segments fit the tape, and are as even as they can be."""
        longest = max(_TAPE // self._row, _SHORTEST_SEGMENT)
        segments = math.ceil(self.steps / longest)
        return math.ceil(self.steps / segments)

    @property
    def room(self) -> int:
        """The numbers that a path keeps: the tape, the state at some segments' starts, and the columns' sums."""
        last_segment = (self.steps - 1) // self.segment
        ranks = 1
        while FAN**ranks <= last_segment:
            ranks += 1
        snapshots = ranks * FAN if last_segment else 1
        tape = (self.segment + 1) * self._row
        return tape + snapshots * self.source.sizes.state + self.columns

    def launcher(self, device: Device, dtype: str, seed: int, stream: int, table: Array) -> Launcher:
        return _Sweeper(device, self, dtype, seed, stream)


class _Sweeper(Launcher):
    """A ``Sweep`` on a device."""

    program: Sweep

    def results(self, first: int, last: int) -> Array:
        program = self.program
        count = last - first
        xp = self.device.xp
        out = xp.empty((program.columns, count), self.dtype)
        arguments = Adjoint(
            seed=self.seed,
            stream=self.stream,
            first_path=first,
            steps=program.steps,
            segment=program.segment,
            schedule=self.schedule,
            schedule_width=program.schedule.shape[1],
            params=self.params,
            start=self.start,
            work=xp.empty((program.room, LANES * math.ceil(count / LANES)), self.dtype),
            room=program.room,
            columns=program.columns,
            out=out,
            out_stride=stride(out),
            **self.noise,
        )
        self.device.launch(arguments, self.dtype, count, program.cost, program.source)
        return out
