"""Philox4x32-10 over lanes. ``cuda/philox.cuh`` documents the counter layout and the exact ranges."""

import math
from typing import Any

from llvmlite import ir
from numba import types

from gpu_vr.kernels.cpu import elementary
from gpu_vr.kernels.cpu.lanes import (
    Lanes,
    Pointer,
    as_words,
    inline,
    load,
    offset,
    primitive,
    select,
    store,
    to_type_of,
    zeros,
)
from gpu_vr.kernels.cpu.lanes import LanesType as _Lanes
from gpu_vr.kernels.cpu.vector import I32, I64, Vector
from gpu_vr.kernels.interface import LANES, Draw

_LOW = 0xFFFFFFFF  # the low word of a 64-bit lane
_SIGN_STREAM = 1 << 31  # this bit gives two-point noise a stream of its own
JUMP_STREAM = 3 << 30  # and these two the jumps that are made in a loop
_SIXTH = 715827883  # 2^32 / 6, rounded
_NORMAL = int(Draw.NORMAL)
_UNIFORM = int(Draw.UNIFORM)


def _emit_philox(builder: Any, _: Any, seed: Any, stream: Any, block: Any, path: Vector) -> tuple[Vector, ...]:
    """The four words of one block for each path. The block may be one for all, or each lane's own.

    Each word sits in the low half of a 64-bit lane, where one multiply gives both halves of its product.
    """

    def halves(lanes: Vector, upper: int) -> Vector:
        words = lanes.wrap(builder.bitcast(lanes.value, ir.VectorType(I32, 2 * LANES)))
        return words.shuffle([n // 2 * 2 + n % 2 * LANES + upper for n in range(LANES)])

    # With the even paths first and the odd ones after them, packing the words is a blend that crosses no lanes.
    evens_first = [*range(0, LANES, 2), *range(1, LANES, 2)]
    path = path.shuffle(evens_first)
    a = block.shuffle(evens_first) if isinstance(block, Vector) else Vector.splat(builder, block, LANES)
    b = Vector.splat(builder, stream, LANES)
    key0 = Vector.splat(builder, seed, LANES)
    key1 = key0 >> 32
    c = path
    d = path >> 32
    for _ in range(9):
        first = (a & _LOW) * 0xD2511F53
        second = (c & _LOW) * 0xCD9E8D57
        a = (second >> 32) ^ (b ^ key0)
        b = second
        c = (first >> 32) ^ (d ^ key1)
        d = first
        key0 = key0 + 0x9E3779B9
        key1 = key1 + 0xBB67AE85
    # The last round packs the words as it goes.
    first = (a & _LOW) * 0xD2511F53
    second = (c & _LOW) * 0xCD9E8D57
    a = halves(second, 1) ^ halves(b, 0) ^ halves(key0, 0)
    c = halves(first, 1) ^ halves(d, 0) ^ halves(key1, 0)
    return a, halves(second, 0), c, halves(first, 0)


philox = primitive(lambda seed, stream, block, path: types.UniTuple(_Lanes(types.uint32), 4), _emit_philox)


def _emit_normal_pair(_: Any, kinds: Any, __: Any, first: Vector, second: Vector) -> tuple[Vector, Vector]:
    """Two normal draws from two words, by the Box-Muller transform."""
    real = kinds[0].element
    u = first.convert("uitofp", real) * 2.0**-32 + 2.0**-33
    if not u.is_double:
        u = (u < 1 - 2.0**-24).choose(u, 1 - 2.0**-24)
    radius = (-2 * elementary.log_of_normal(u)).call("sqrt")
    # The angle is a fraction of a turn, so its top bits are the quadrant and no range reduction is needed.
    quadrant = (second + (1 << 29)) >> 30
    angle = (second << 2).convert("sitofp", real) * (math.tau * 2.0**-34) + math.tau * 2.0**-33
    sine, cosine = elementary.sincos_of_quadrant(quadrant.convert("zext", I64) if u.is_double else quadrant, angle)
    return radius * sine, radius * cosine


def _emit_uniform(_: Any, kind: Any, __: Any, word: Vector) -> Vector:
    bits = 32 if kind.dtype == types.float64 else 23
    return (word >> (32 - bits)).convert("uitofp", kind.element) * 2.0**-bits + 2.0 ** -(bits + 1)


normal_pair = primitive(lambda like, first, second: types.UniTuple(_Lanes(like.dtype), 2), _emit_normal_pair)
uniform = primitive(lambda like, word: _Lanes(like.dtype), _emit_uniform)


@inline
def three_point(like: Pointer, word: Lanes) -> Lanes:
    """−√3, 0 or √3, with probabilities 1/6, 2/3 and 1/6, in the type that ``like`` points to."""
    zero = zeros(like)
    return select(word < _SIXTH, zero - math.sqrt(3), select(word > _LOW - _SIXTH, zero + math.sqrt(3), zero))


@inline
def convert_pair(out: Pointer, kind: int, first: Lanes, second: Lanes) -> None:
    """Store the two draws of this kind that two words give."""
    if kind == _NORMAL:
        a, b = normal_pair(out, first, second)
    elif kind == _UNIFORM:
        a = uniform(out, first)
        b = uniform(out, second)
    else:
        a = three_point(out, first)
        b = three_point(out, second)
    store(out, 0, a)
    store(out, LANES, b)


@inline
def draw_words(out: Pointer, kind: int, count: int, seed: int, stream: int, path: Lanes, step: Any) -> None:
    """Fill ``count`` entries, and maybe one more, from the step's own blocks. Each lane may have its own step."""
    blocks = (count + 3) >> 2
    for block in range(blocks):
        a, b, c, d = philox(seed, stream, step * blocks + block, path)
        convert_pair(offset(out, 4 * block * LANES), kind, a, b)
        if 4 * block + 2 < count:
            convert_pair(offset(out, (4 * block + 2) * LANES), kind, c, d)


@inline
def draw(
    buffer: Pointer, kind: int, draws: int, signs: int, seed: int, stream: int, path: Lanes, step: int, fresh: bool
) -> Pointer:
    """Return one step's noise. Unless ``fresh``, the buffer holds what the step before left there.

    The buffer has ``draws + signs + 8`` entries: four of words for the signs, and then the noise.
    """
    words = as_words(buffer)
    xi = offset(buffer, 4 * LANES)
    packed = signs == 0 and 0 < draws <= 2  # several steps then share one block
    position = (step * draws) & 3 if packed else 0
    if fresh or position == 0:
        draw_words(xi, kind, 4 if packed else draws, seed, stream, path, (step * draws) >> 2 if packed else step)
    if signs:
        share = max(128 // signs, 1)  # steps that share one block's 128 bits
        block = step // share * ((signs + 127) >> 7)
        bit = step % share * signs
        for k in range(signs):
            if (bit + k) & 127 == 0 or (fresh and k == 0):
                for n, word in enumerate(philox(seed, stream | _SIGN_STREAM, block + (k >> 7), path)):
                    store(words, n * LANES, word)
            chosen = (load(words, (((bit + k) >> 5) & 3) * LANES) >> ((bit + k) & 31)) & 1
            store(xi, (draws + k) * LANES, to_type_of(xi, chosen) * 2 - 1)
    return offset(xi, position * LANES)
