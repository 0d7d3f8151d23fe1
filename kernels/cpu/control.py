"""Control-variate accumulation over lanes. ``cuda/control.cuh`` gives the formula and the layout."""

from gpu_vr.kernels.cpu.lanes import Pointer, clip, gather, inline, load, offset, store, to_uint32, zeros
from gpu_vr.kernels.interface import LANES


@inline
def accumulate(
    controls: Pointer,
    parts: Pointer,
    row: Pointer,
    stride: int,
    limit: float,
    count: int,
    terms: int,
    features: int,
    sets: int,
    local: int,
) -> None:
    """Add one step's terms to ``controls``. ``local`` says that lanes can read different coefficients."""
    weights = offset(parts, LANES)
    low = zeros(row) - limit
    high = zeros(row) + limit
    for output in range(count):
        psi = offset(weights, (terms + output * sets // count * features) * LANES)
        control = load(controls, output * LANES)
        if local:
            index = to_uint32(load(parts, 0))
            for term in range(terms):
                value = zeros(row)
                for k in range(features):
                    value += gather(offset(row, output * stride + term * features + k), index) * load(psi, k * LANES)
                control += clip(value, low, high) * load(weights, term * LANES)
        else:
            coefficients = offset(row, output * stride + int(parts[0]))
            for term in range(0, terms, 2):  # two terms share each load of a feature, and overlap their latencies
                other = min(term + 1, terms - 1)
                value = zeros(row)
                second = zeros(row)
                for k in range(features):
                    feature = load(psi, k * LANES)
                    value += feature * coefficients[term * features + k]
                    second += feature * coefficients[other * features + k]
                control += clip(value, low, high) * load(weights, term * LANES)
                if other > term:
                    control += clip(second, low, high) * load(weights, other * LANES)
        store(controls, output * LANES, control)
