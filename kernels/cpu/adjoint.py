"""The adjoint kernel: each lane runs one path forwards and back. ``cuda/adjoint.cu`` documents the arguments.

A launch reuses the room of its first paths, so that the tape and the columns' sums stay in the cache.
"""

from gpu_vr.kernels.cpu.lanes import (
    Pointer,
    call,
    counting_from,
    inline,
    load,
    null_like,
    offset,
    spread,
    store,
    store_first,
    zeros,
)
from gpu_vr.kernels.cpu.philox import draw
from gpu_vr.kernels.cpu.sobol import draw_bridged
from gpu_vr.kernels.interface import FAN, LANES, Origin
from gpu_vr.kernels.signatures import KERNELS

_SLOT = KERNELS["adjoint"].slots
_SOBOL = int(Origin.SOBOL)


@inline
def _span_of(number: int) -> int:
    """The largest power of ``FAN`` that divides a segment's number: how far back the snapshot before it lies."""
    span = 1
    while number and number % (span * FAN) == 0:
        span *= FAN
    return span


@inline
def _slot_of(number: int) -> int:
    """Where the state at a segment's start is kept: by the place and the value of its last digit that is not 0."""
    slot = 0
    while number and number % FAN == 0:
        number //= FAN
        slot += FAN
    return slot + number % FAN


@inline
def _copy(source: Pointer, target: Pointer, entries: int) -> None:
    for i in range(entries):
        store(target, i * LANES, load(source, i * LANES))


@inline
def _add_pairs(sums: Pointer, pairs: Pointer, count: int) -> None:
    """Add each lane's ``count`` pairs of (column, amount) to its sums."""
    for n in range(count):
        for lane in range(LANES):
            sums[int(pairs[2 * n * LANES + lane]) * LANES + lane] += pairs[(2 * n + 1) * LANES + lane]


# fmt: off
def adjoint(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    seed: int, stream: int, first_path: int,
    steps: int, segment: int, group: int, schedule: Pointer, schedule_width: int,
    params: Pointer, start: Pointer,
    work: Pointer, room: int, columns: int, out: Pointer, out_stride: int,
    tree: Pointer, turns: Pointer, mirrors: Pointer, nets: Pointer,
) -> None:
    # fmt: on
    step = model[_SLOT.step]
    turn = model[_SLOT.turn]
    back = model[_SLOT.back]
    finish = model[_SLOT.finish]
    size = model[_SLOT.state]
    count = model[_SLOT.carried]
    outputs = model[_SLOT.outputs]
    on_turning = model[_SLOT.turn_additions]
    in_a_step = model[_SLOT.back_additions]
    at_last = model[_SLOT.finish_additions]
    origin = model[_SLOT.origin]
    bridged = model[_SLOT.bridged]
    kind = model[_SLOT.draw]
    draws = model[_SLOT.draws]
    signs = model[_SLOT.signs]
    row_size = (size + draws + signs) * LANES
    last_segment = (steps - 1) // segment
    tape = offset(work, begin * room)
    snapshots = offset(tape, (segment + 1) * row_size)
    sums = offset(tape, (room - columns) * LANES)
    width = (max(count, outputs) + 2 * max(on_turning, in_a_step, at_last)) * LANES
    carried = scratch
    before = offset(scratch, width)
    noise = offset(scratch, 2 * width)
    for base in range(begin * group, (end + LANES - 1) // LANES * LANES * group, LANES):
        path = counting_from(first_path + base)
        member = base // LANES % group
        if member == 0:
            for column in range(columns):
                store(sums, column * LANES, zeros(sums))
        for i in range(size):
            store(snapshots, i * LANES, spread(start, i))
        for number in range(last_segment, -1, -1):
            # Run forwards from the latest snapshot to the segment's end, which leaves the segment on the tape.
            is_last = number == last_segment
            first = 0 if is_last else number + 1 - _span_of(number + 1)
            stop = steps if is_last else (number + 1) * segment
            row = 0
            _copy(offset(snapshots, _slot_of(first) * size * LANES), tape, size)
            for j in range(first * segment, stop):
                if row == segment:
                    _copy(offset(tape, row * row_size), tape, size)
                    _copy(tape, offset(snapshots, _slot_of(j // segment) * size * LANES), size)
                    row = 0
                fresh = j == first * segment
                state = offset(tape, row * row_size)
                if origin == _SOBOL:
                    xi = draw_bridged(
                        noise, kind, draws, signs, bridged, tree, turns, mirrors, nets, null_like(turns),
                        seed, stream, first_path + base, j, fresh,
                    )  # fmt: skip
                else:
                    xi = draw(noise, kind, draws, signs, seed, stream, path, j, fresh)
                _copy(xi, offset(state, size * LANES), draws + signs)
                now = offset(schedule, j * schedule_width)
                call(step, now, state, xi, params, params, params, offset(state, row_size))
                row += 1
            if is_last:
                state = offset(tape, row * row_size)
                call(turn, offset(schedule, steps * schedule_width), state, state, params, params, params, carried)
                _add_pairs(sums, offset(carried, count * LANES), on_turning)
            # Sweep back over the tape.
            for j in range(stop - 1, number * segment - 1, -1):
                taped = offset(tape, (j - number * segment) * row_size)
                call(back, offset(schedule, j * schedule_width), carried, taped, params, params, params, before)
                _add_pairs(sums, offset(before, count * LANES), in_a_step)
                carried, before = before, carried
        call(finish, schedule, carried, carried, params, params, params, before)
        _add_pairs(sums, offset(before, outputs * LANES), at_last)
        for column in range(outputs):
            store(sums, column * LANES, load(sums, column * LANES) + load(before, column * LANES))
        if member == group - 1:
            item = base // (LANES * group) * LANES
            for column in range(columns):
                store_first(out, column * out_stride + item, end - item, load(sums, column * LANES))
