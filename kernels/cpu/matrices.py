"""Small products and copies. ``cuda/matrices.cu`` documents the arguments."""

from gpu_vr.kernels.cpu.lanes import Pointer, is_null, offset


# fmt: off
def combine(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    left: Pointer, left_group: int, left_row: int, left_inner: int,
    right: Pointer, right_group: int, right_inner: int, right_column: int,
    rows: int, inner: int, columns: int,
    out: Pointer,
) -> None:
    # fmt: on
    for item in range(begin, end):
        group = item // (rows * columns)
        row = item // columns % rows
        column = item % columns
        a = offset(left, group * left_group + row * left_row)
        b = offset(right, group * right_group + column * right_column)
        result = 0.0
        for k in range(inner):
            result += a[k * left_inner] * b[k * right_inner]
        out[item] = result


# fmt: off
def place(
    model: Pointer, scratch: Pointer, begin: int, end: int,
    fits: Pointer, less: Pointer, blocks: int, outputs: int, features: int, out: Pointer, out_blocks: int,
) -> None:
    # fmt: on
    for row in range(begin // features, (end + features - 1) // features):
        block = row // outputs % blocks
        fit = row // (blocks * outputs) * outputs + row % outputs
        for feature in range(max(0, begin - row * features), min(features, end - row * features)):
            value = fits[row * features + feature] - (0.0 if is_null(less) else less[fit * features + feature])
            out[(fit * out_blocks + block) * features + feature] = value
