"""The simulation steps of SRMDP: each lane runs one path. ``cuda/srmdp.cu`` documents the arguments and layouts.

Lanes run across the boundaries of strata, so a small or odd number of paths per stratum wastes none.
"""

import math
from typing import Any

from numba import types

from gpu_vr.kernels.cpu.lanes import (
    LanesType,
    Pointer,
    any_lane,
    as_int64s,
    call,
    clip,
    counting_from,
    inline,
    load,
    load_first,
    offset,
    primitive,
    select,
    spread,
    store,
    store_first,
    to_int64,
    to_type_of,
    to_uint32,
    zeros,
)
from gpu_vr.kernels.cpu.philox import draw, draw_words
from gpu_vr.kernels.cpu.vector import I64, Vector, joined, transposed
from gpu_vr.kernels.interface import LANES, ROW_SLACK, Bound, Draw
from gpu_vr.kernels.signatures import KERNELS

_SLOT = KERNELS["compute_responses"].slots
_Y_LOW, _Y_HIGH, _Z_LOW, _Z_HIGH = map(int, Bound)
_START_STREAM = 1 << 30  # this bit gives the start points a stream of their own
_NORMAL = int(Draw.NORMAL)
_UNIFORM = int(Draw.UNIFORM)
_GROUP = 16  # lanes whose rows are read together


def _emit_rows(builder: Any, kind: Any, table: Any, starts: Any) -> Vector:
    places = [builder.gep(table, [builder.load(builder.gep(starts, [I64(lane)]))]) for lane in range(_GROUP)]
    return joined([Vector.load(builder, place, kind.element, ROW_SLACK) for place in places])


def _emit_repeated(builder: Any, kind: Any, values: Any) -> Vector:
    return Vector.load(builder, values, kind.element, _GROUP).shuffle([n // ROW_SLACK for n in range(kind.width)])


def _emit_columns(builder: Any, _: Any, out: Any, rows: Vector) -> None:
    for column, part in enumerate(transposed(rows, ROW_SLACK)):
        part.store(builder.gep(out, [I64(column * LANES)]))


# A stratum's y and z coefficients are adjacent, so each lane loads them as one short row. That beats gathering them.
_load_rows = primitive(lambda table, starts: LanesType(table.dtype, _GROUP * ROW_SLACK), _emit_rows)
_repeated = primitive(lambda values: LanesType(values.dtype, _GROUP * ROW_SLACK), _emit_repeated)
_store_columns = primitive(lambda out, rows: types.void, _emit_columns)


@inline
def evaluate(
    yz: Pointer, table: Pointer, rows: Pointer, local: Pointer, features: int, width: int, outputs: int, bounds: Pointer
) -> None:
    """The first ``outputs`` of each lane's ``width`` truncated values, y and z.

    ``rows`` has the lanes' offsets in the table. Up to ``ROW_SLACK`` entries past ``outputs`` are overwritten.
    """
    starts = as_int64s(rows)
    if any_lane(load(starts, 0) ^ starts[0]):
        for first in range(0, outputs, ROW_SLACK):
            for lane in range(0, LANES, _GROUP):
                values = _load_rows(offset(table, first), offset(starts, lane))
                for k in range(1, features):
                    slopes = _load_rows(offset(table, k * width + first), offset(starts, lane))
                    values += slopes * _repeated(offset(local, (k - 1) * LANES + lane))
                _store_columns(offset(yz, first * LANES + lane), values)
    else:  # all in one stratum
        for output in range(outputs):
            lanes = spread(table, starts[0] + output)
            for k in range(1, features):
                lanes += load(local, (k - 1) * LANES) * table[starts[0] + k * width + output]
            store(yz, output * LANES, lanes)
    if max(bounds[_Y_LOW], bounds[_Z_LOW]) > -math.inf or min(bounds[_Y_HIGH], bounds[_Z_HIGH]) < math.inf:
        for output in range(outputs):
            low = _Z_LOW if output else _Y_LOW
            high = _Z_HIGH if output else _Y_HIGH
            store(yz, output * LANES, clip(load(yz, output * LANES), spread(bounds, low), spread(bounds, high)))


@inline
def load_stratum_bounds(
    out: Pointer, grid: Pointer, cells: Pointer, d: int, first_path: int, paths: int, loaded: int
) -> int:
    """Give each lane the law of its own stratum.

    Returns the stratum if all lanes share one, or else -1. Pass that as ``loaded`` next time, to save loading it again.
    """
    covered = 0
    while covered < LANES:
        stratum = (first_path + covered) // paths
        if stratum != loaded:
            mine = counting_from(0) >= covered
            rest = stratum
            axis_grid = grid
            for axis in range(d):
                for n in range(3):
                    at = (3 * axis + n) * LANES
                    value = spread(axis_grid, rest % cells[axis] * 3 + n)
                    store(out, at, select(mine, value, load(out, at)))
                rest = rest // cells[axis]
                axis_grid = offset(axis_grid, 3 * cells[axis])
            loaded = -1 if covered else stratum
        covered = (stratum + 1) * paths - first_path
    return loaded


# fmt: off
def compute_responses(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    seed: int, stream: int, first_path: int, paths: int,
    step: int, steps: int, schedule: Pointer, schedule_width: int, whole: int,
    params: Pointer, table: Pointer, strata: int, split: int,
    frames: Pointer, frame_width: int, start_frame: Pointer, grid: Pointer, cells: Pointer,
    bounds: Pointer, centring: float, paired: int, inverse_root_dt: float,
    out: Pointer, stride: int,
) -> None:
    # fmt: on
    simulate_x = model[_SLOT.simulate_x]
    locate = model[_SLOT.locate]
    advance = model[_SLOT.advance]
    gain = model[_SLOT.gain]
    terminal = model[_SLOT.terminal]
    d = model[_SLOT.dimension]
    m = model[_SLOT.noises]
    features = model[_SLOT.features]
    room = (d + 1 + m + ROW_SLACK) * LANES
    here = scratch
    there = offset(scratch, room)
    first_noise = offset(scratch, 2 * room)
    next_z = offset(first_noise, m * LANES)
    place = offset(first_noise, 2 * m * LANES)
    local = offset(place, 2 * LANES)
    stratum_bounds = offset(place, (2 + d) * LANES)
    rows = offset(stratum_bounds, 3 * d * LANES)
    noise = offset(rows, 2 * LANES)
    # The columns of `out` that follow the features and the Z responses.
    y_response = features + m
    next_y = y_response + 1
    start = y_response + 2
    loaded = -1
    for base in range(begin, end, LANES):
        live = end - base
        own_path = counting_from(first_path + base)
        column = offset(out, base)
        # With `paired` = 1, an odd path takes the draws of the even one before it, and negates those of its first step.
        path = own_path - (own_path & paired)
        sign = 1 - 2 * to_type_of(out, own_path & paired)
        loaded = load_stratum_bounds(stratum_bounds, grid, cells, d, first_path + base, paths, loaded)
        draw_words(noise, _UNIFORM, d, seed, stream | _START_STREAM, path, 0)
        call(simulate_x, params, stratum_bounds, noise, params, params, start_frame, here)

        # build_A, and the start point for compute_y_responses
        store_first(column, 0, live, zeros(out) + 1)
        if features > 1:
            call(locate, params, here, noise, params, params, offset(frames, step * frame_width), place)
            for k in range(1, features):
                store_first(column, k * stride, live, load(local, (k - 1) * LANES))
        for i in range(d):
            store_first(column, (start + i) * stride, live, load(here, i * LANES))

        # Two passes come before the steps, so that the lookup is compiled once. They take X_i into step i + 1's fit,
        # which centres the Z response, and then into its own fit.
        centre_pass = step - 2
        own_pass = step - 1
        centre = zeros(out)
        response = zeros(out)
        first_gain = zeros(out)
        xi = noise
        for j in range(centre_pass, steps):
            if j == own_pass and not whole:
                continue
            point = here if j < step else there
            fit = step + 1 if j == centre_pass else j + 1
            if j >= step:
                xi = draw(noise, _NORMAL, m, 0, seed, stream, path, j, j == step)
                if j == step:
                    for k in range(m):
                        store(xi, k * LANES, load(xi, k * LANES) * sign)
                call(advance, offset(schedule, j * schedule_width), here, xi, params, params, params, there)
            y = offset(point, d * LANES)
            if fit == steps:
                call(terminal, params, point, xi, params, params, params, y)
            else:
                call(locate, params, point, xi, params, params, offset(frames, fit * frame_width), place)
                cell = to_int64(to_uint32(load(place, 0))) + to_int64(to_uint32(load(place, LANES))) * split
                store(as_int64s(rows), 0, (cell + fit * strata) * (features * (1 + m)))
                wanted = 1 if j == centre_pass and not paired else 1 + m
                evaluate(y, table, rows, local, features, 1 + m, wanted, bounds)
            if j == centre_pass:
                centre = load(y, 0)
                for k in range(m):
                    store(next_z, k * LANES, load(y, (1 + k) * LANES) if paired and fit < steps else zeros(out))
            if j < step:
                continue
            store(here, d * LANES, load(y, 0))
            if j > step or whole:
                call(gain, offset(schedule, j * schedule_width), here, xi, params, params, params, place)
                if j > step:
                    response += load(place, 0)
                else:
                    first_gain = load(place, 0)
            if j == step:
                store_first(column, next_y * stride, live, load(y, 0))
                for k in range(m):
                    store(first_noise, k * LANES, load(xi, k * LANES))
            here, there = there, here
        response += load(here, d * LANES)
        store_first(column, y_response * stride, live, response + first_gain)
        slope = (response - centre * centring) * inverse_root_dt
        for k in range(m):
            slope -= load(next_z, k * LANES) * load(first_noise, k * LANES)
        for k in range(m):
            z_response = slope * load(first_noise, k * LANES) + load(next_z, k * LANES)
            store_first(column, (features + k) * stride, live, z_response)


# fmt: off
def compute_y_responses(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    paths: int, now: Pointer,
    params: Pointer, fit: Pointer, bounds: Pointer,
    out: Pointer, stride: int,
) -> None:
    # fmt: on
    gain = model[_SLOT.gain]
    d = model[_SLOT.dimension]
    m = model[_SLOT.noises]
    features = model[_SLOT.features]
    # The columns of `out` that follow the features and the Z responses.
    y_response = features + m
    next_y = y_response + 1
    start = y_response + 2
    here = scratch
    xi = offset(scratch, (d + 1 + m + ROW_SLACK) * LANES)
    local = offset(xi, m * LANES)
    rows = offset(local, features * LANES)
    for k in range(m):
        store(xi, k * LANES, zeros(xi))
    for base in range(begin, end, LANES):
        live = end - base
        column = offset(out, base)
        stratum = base // paths
        starts = (counting_from(0) & 0) + stratum
        covered = (stratum + 1) * paths - base
        while covered < min(live, LANES):
            starts = select(counting_from(0) >= covered, starts + 1, starts)
            covered += paths
        store(as_int64s(rows), 0, starts * (features * (1 + m)))
        for k in range(1, features):
            store(local, (k - 1) * LANES, load_first(column, k * stride, live))
        evaluate(offset(here, d * LANES), fit, rows, local, features, 1 + m, 1 + m, bounds)
        for i in range(d):
            store(here, i * LANES, load_first(column, (start + i) * stride, live))
        store(here, d * LANES, load_first(column, next_y * stride, live))
        call(gain, now, here, xi, params, params, params, local)
        at = y_response * stride
        store_first(column, at, live, load_first(column, at, live) + load(local, 0))
