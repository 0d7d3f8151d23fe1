"""The tree in which chunks' moments merge, for the host and the CPU kernel. ``cuda/moments.cu`` has the twin.

Nothing here may be fused or reordered: the batch size decides where a merge is made, and must not change its bits.
"""

from typing import Any

from gpu_vr.kernels.interface import BLOCK


def merged(a: Any, b: Any) -> tuple[Any, ...]:
    """Pébay's update of centred moments, where ``b`` follows ``a``. Their fields are numbers or arrays."""
    a_count, a_mean, a_m2, a_m3, a_m4, a_bad, a_first_bad = a
    b_count, b_mean, b_m2, b_m3, b_m4, b_bad, b_first_bad = b
    count = a_count + b_count
    gap = b_mean - a_mean
    p = a_count / count
    q = b_count / count
    between = gap * gap * a_count * q
    third = between * (p - q) + 3 * (p * b_m2 - q * a_m2)
    spread = between * (1 - 3 * p * q) + 6 * (p * p * b_m2 + q * q * a_m2)
    fourth = gap * spread + 4 * (p * b_m3 - q * a_m3)
    # This takes a's if it has one, and otherwise b's. An `if` would not serve arrays, nor np.where the kernel.
    first_bad = (a_bad > 0) * a_first_bad + (a_bad == 0) * (a_count + b_first_bad)
    m2 = a_m2 + b_m2 + between
    m3 = a_m3 + b_m3 + gap * third
    m4 = a_m4 + b_m4 + gap * fourth
    return count, a_mean + gap * q, m2, m3, m4, a_bad + b_bad, first_bad


def subtree_size(chunk: int, stop: int) -> int:
    """The chunks in the largest subtree that starts at ``chunk`` and does not go beyond ``stop``."""
    size = 1
    while size < BLOCK and chunk % (2 * size) == 0 and chunk + 2 * size <= stop:
        size *= 2
    return size
