"""Where ``device="auto"`` would put a long call's work. The card is a stand-in: the CPU, with an A100's batch sizes."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

from bench.measure import Rows, on_one_core
from bench.workloads import LONG_CALLS
from gpu_vr.host import cuda, discovery
from gpu_vr.host.cpu import Cpu
from gpu_vr.host.device import Shape
from gpu_vr.kernels.interface import Source
from gpu_vr.kernels.signatures import Kernel

_MULTIPROCESSORS = 108
_BUSY_THREADS = 256  # on each: eight warps, which is about what hides an arithmetic instruction's latency


class _StandIn(Cpu):
    name = "cuda:0"
    batch_cost = cuda.LAUNCHES_A_BATCH * cuda.LAUNCH_COST
    path_cost = cuda.PATH_COST
    batch_bytes = cuda.MAX_BATCH_BYTES


def placed(call: Callable[..., Any]) -> Counter[str]:
    """The modelled kernel work of one call: in all, on the card, and there in launches that fill it."""
    counts: Counter[str] = Counter()
    launch = Cpu._launch  # noqa: SLF001

    def counted(
        device: Cpu, kernel: Kernel, arguments: Any, dtype: str, items: int, cost: float, source: Source, shape: Shape
    ) -> None:
        start = time.perf_counter_ns()
        launch(device, kernel, arguments, dtype, items, cost, source, shape)
        counts["nanoseconds in kernels"] += time.perf_counter_ns() - start
        work = round(items * cost)
        counts["all"] += work
        if isinstance(device, _StandIn):
            threads = items * shape.threads if kernel.block_per_item else items
            counts.update(card=work, launches=1, full=work * (threads >= _MULTIPROCESSORS * _BUSY_THREADS))

    with mock.patch.object(Cpu, "_launch", counted), mock.patch.object(discovery, "select", lambda *_: _StandIn(1)):
        call(device="auto", threads=1)
    return counts


def _placement() -> Rows:
    for name, call in LONG_CALLS.items():
        call(device="cpu", threads=1)
        start = time.perf_counter()
        call(device="cpu", threads=1)
        on_cpu = time.perf_counter() - start
        counts = placed(call)
        host = time.perf_counter() - start - on_cpu - counts["nanoseconds in kernels"] / 1e9
        yield {
            "call": name,
            "seconds on one core": on_cpu,
            "on the card": f"{counts['card'] / counts['all']:.0%}",
            "of that, in full launches": f"{counts['full'] / max(counts['card'], 1):.0%}",
            "launches": counts["launches"],
            "the host's share": f"{host / on_cpu:.0%}",
        }


def placement(long: bool) -> Rows:
    """Shares of the modelled kernel work, and the host's own time over that of one core. No GPU is used."""
    return on_one_core(_placement)
