"""How many paths each term of a sum should have, in powers of two."""

import math
from collections.abc import Sequence
from typing import NamedTuple

_MOST_DOUBLINGS = 60


class Share(NamedTuple):
    variance: float  # that the term adds to the sum's, at
    paths: int
    rate: float  # the variance falls as this power of the paths
    cost: float  # of a path


class Allocation(NamedTuple):
    paths: list[int]
    cost: float  # of those still to be run


def allocate(shares: Sequence[Share], goal: float, cap: float = math.inf) -> Allocation:
    """Double the term that gains most for its cost, as Giles and Waterhouse do, until the variance would be ``goal``.

    The last doubling is the cheapest that is enough.
    """
    variances, paths = [share.variance for share in shares], [share.paths for share in shares]
    for _ in range(_MOST_DOUBLINGS * len(shares)):
        excess, free = sum(variances) - goal, [k for k, count in enumerate(paths) if count < cap and variances[k]]
        if excess <= 0 or not free:
            break
        gains = {k: variances[k] * (1 - 2 ** -shares[k].rate) for k in free}
        best = max(free, key=lambda k: min(gains[k], excess) / (paths[k] * shares[k].cost))
        variances[best], paths[best] = variances[best] - gains[best], 2 * paths[best]
    return Allocation(
        paths, sum((count - share.paths) * share.cost for count, share in zip(paths, shares, strict=True))
    )
