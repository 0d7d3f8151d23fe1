"""Each kernel's arguments, generated functions, sizes and launch settings. A test holds both twins to these lists.

Every kernel takes ``(begin, end, *arguments)`` and does the items in that range, so the host can cut any launch into
pieces without changing a bit of the result. The CUDA file explains each kernel's method and layouts.
"""

from collections import namedtuple
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple, get_type_hints

from gpu_vr.kernels.interface import Listing, Nothing


class Kind(NamedTuple):
    """An argument's type. ``element`` is a NumPy type's name, or ``"real"`` for the run's float type."""

    element: str
    is_pointer: bool = False

    def dtype(self, real: str) -> str:
        return real if self.element == "real" else self.element


Array = Any  # a NumPy or a CuPy array, or None for a null pointer

Int = Annotated[int, Kind("int64")]
Counter = Annotated[int, Kind("uint64")]  # a part of Philox's key or counter
Real = Annotated[float, Kind("real")]
Double = Annotated[float, Kind("float64")]
Ints = Annotated[Array, Kind("int64", is_pointer=True)]
Reals = Annotated[Array, Kind("real", is_pointer=True)]
Doubles = Annotated[Array, Kind("float64", is_pointer=True)]


# What comes before a CPU kernel's own arguments.
CPU_PREFIX = {
    "model": Kind("int64", is_pointer=True),
    "scratch": Kind("real", is_pointer=True),
    "begin": Kind("int64"),
    "end": Kind("int64"),
}


class Paths(NamedTuple):
    """An item is a path."""

    seed: Counter
    stream: Counter
    first_path: Counter
    first_step: Int
    last_step: Int
    schedule: Reals
    schedule_width: Int
    params: Reals
    table: Reals
    table_width: Int
    outcomes: Reals
    outcome_count: Int
    control_stride: Int
    limit: Real
    source: Reals
    source_stride: Int
    loaded: Int
    carry: Reals
    carried: Int
    record: Reals
    record_every: Int
    out: Reals
    out_stride: Int


class PathFunctions(NamedTuple):
    step: Listing
    branch: Listing
    finish: Listing


class PathSizes(NamedTuple):
    state: int
    outputs: int
    draw: int  # the `Draw` that each word becomes
    draws: int  # words a step
    signs: int  # bits a step
    finish_draws: int  # 1 if `finish` reads the noise
    controls: int
    terms: int
    features: int  # in one set
    feature_sets: int  # each serves an equal run of the controls
    local: int  # 1 if paths can differ in the coefficients that they read


class Moments(NamedTuple):
    """An item is one column of one chunk."""

    values: Reals
    stride: Int
    paths: Int
    columns: Int
    partials: Doubles


class Fold(NamedTuple):
    """An item is a slice of one group's rows."""

    design: Reals
    responses: Reals
    stride: Int
    order: Ints
    offsets: Ints
    rows: Int
    parts: Int
    features: Int
    targets: Int
    factors: Doubles
    factors_stride: Int


class Solve(NamedTuple):
    """An item is a group."""

    factors: Doubles
    stride: Int
    features: Int
    targets: Int
    tolerance: Double
    work: Doubles
    out: Reals
    group_stride: Int
    feature_stride: Int
    target_stride: Int


class Project(NamedTuple):
    """An item is a slice of one group's rows."""

    design: Reals
    weights: Reals
    response: Reals
    stride: Int
    order: Ints
    offsets: Ints
    rows: Int
    parts: Int
    features: Int
    terms: Int
    coefficients: Doubles
    sums: Doubles


class Combine(NamedTuple):
    """An item is an entry of the result. The integers after each matrix are its strides."""

    left: Doubles
    left_group: Int
    left_row: Int
    left_inner: Int
    right: Doubles
    right_group: Int
    right_inner: Int
    right_column: Int
    rows: Int
    inner: Int
    columns: Int
    out: Doubles


class ComputeResponses(NamedTuple):
    """An item is a path."""

    seed: Counter
    stream: Counter
    first_path: Counter
    paths: Int
    step: Int
    steps: Int
    schedule: Reals
    schedule_width: Int
    whole: Int
    params: Reals
    table: Reals
    strata: Int
    split: Int
    frames: Reals
    frame_width: Int
    start_frame: Reals
    grid: Reals
    cells: Ints
    bounds: Reals
    centring: Real
    inverse_root_dt: Real
    out: Reals
    stride: Int


class ComputeYResponses(NamedTuple):
    """An item is a path."""

    paths: Int
    now: Reals
    params: Reals
    fit: Reals
    bounds: Reals
    out: Reals
    stride: Int


class SrmdpFunctions(NamedTuple):
    simulate_x: Listing
    locate: Listing
    advance: Listing
    gain: Listing
    terminal: Listing


class SrmdpSizes(NamedTuple):
    dimension: int
    noises: int
    features: int


@dataclass(frozen=True)
class Kernel:
    name: str
    file: str
    arguments: type[NamedTuple]
    threads: int  # of a CUDA block
    block_per_item: bool = False  # or else a thread per item
    tiled: bool = False  # stages rows in shared memory; on CUDA, `tile_rows` follows `end`
    functions: type[NamedTuple] = Nothing
    sizes: type[NamedTuple] = Nothing  # CUDA has each as a constant, in capitals

    @cached_property
    def kinds(self) -> dict[str, Kind]:
        hints = get_type_hints(self.arguments, include_extras=True)
        return {name: hint.__metadata__[0] for name, hint in hints.items()}

    @cached_property
    def slots(self) -> Any:
        """By name, where a CPU kernel finds each function's address and each size in its ``model`` array."""
        names = self.functions._fields + self.sizes._fields
        return namedtuple("Slots", names)(*range(len(names)))


KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("paths", "paths", Paths, threads=128, functions=PathFunctions, sizes=PathSizes),
        Kernel("moments", "moments", Moments, threads=32, block_per_item=True),
        Kernel("fold", "qr", Fold, threads=64, block_per_item=True, tiled=True),
        Kernel("solve", "qr", Solve, threads=64, block_per_item=True),
        Kernel("project", "qr", Project, threads=128, block_per_item=True, tiled=True),
        Kernel("combine", "qr", Combine, threads=128),
        Kernel("compute_responses", "srmdp", ComputeResponses, threads=128, functions=SrmdpFunctions, sizes=SrmdpSizes),
        Kernel(
            "compute_y_responses", "srmdp", ComputeYResponses, threads=128, functions=SrmdpFunctions, sizes=SrmdpSizes
        ),
    )
}
KERNEL_TAKING = {kernel.arguments: kernel for kernel in KERNELS.values()}
