"""Launch the adjoint kernel over a batch of test paths."""

import math
from dataclasses import dataclass
from typing import Any

from gpu_vr.host.device import Array, Device, stride
from gpu_vr.host.paths import Launcher, Program
from gpu_vr.kernels.interface import FAN, LANES, Source
from gpu_vr.kernels.signatures import Adjoint

_TAPE = 1024  # numbers for each path, which a CPU core's cache holds for all its lanes
_SHORTEST_SEGMENT = 16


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
        sizes = self.source.sizes
        return int(sizes.state + sizes.draws + sizes.signs)

    @property
    def segment(self) -> int:
        """The segments are as even as they can be."""
        return math.ceil(self.steps / math.ceil(self.steps / max(_TAPE // self._row, _SHORTEST_SEGMENT)))

    @property
    def room(self) -> int:
        last = (self.steps - 1) // self.segment
        ranks = 1
        while FAN**ranks <= last:
            ranks += 1
        return (self.segment + 1) * self._row + (ranks * FAN if last else 1) * self.source.sizes.state + self.columns

    def launcher(self, device: Device, dtype: str, seed: int, stream: int, table: Array) -> Launcher:
        return _Sweeper(device, self, dtype, seed, stream)


class _Sweeper(Launcher):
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
