"""BSDEs in 100 dimensions, against a small solver in JAX after Han, Jentzen and E, "Solving high-dimensional partial
differential equations using deep learning"."""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import gpu_vr as vr
from bench.measure import Row, Rows, on_one_core, side_by_side

# These four are the paper's.
_D = 100
_STEPS = 20
_BATCH = 64
_WIDTH = 110

_ROUND = 100  # iterations, over which y0 is averaged
_ROUNDS = 40
_GOAL = 1e-3


class _Case(NamedTuple):
    T: float
    driver: Callable[[Any, Any], Any]  # of y and |z|²
    terminal: Callable[[Any, Any], Any]  # of the array library and |x|²
    truth: float
    rate: float  # Adam's, before it is cut tenfold

    def solve(self, seed: int) -> vr.Solution:
        return vr.solve_bsde(
            vr.SDE(0, np.sqrt(2), np.zeros(_D), self.T),
            lambda t, x, y, z: self.driver(y, z @ z),
            lambda x: self.terminal(np, x @ x),
            rmse=_GOAL * self.truth,
            seed=seed,
            device="cpu",
            threads=1,
        )


_CASES = {
    "strong HJB": _Case(1, lambda y, zz: -5 * zz, lambda lib, xx: lib.log((1 + xx) / 2), 4.492929, 3e-3),
    "Allen-Cahn": _Case(0.3, lambda y, zz: y - y**3, lambda lib, xx: 1 / (2 + 0.4 * xx), 0.0527814, 5e-4),
}


def _training(case: _Case) -> Iterator[tuple[float, float]]:
    """Seconds so far, without compiling, and y0. One network of (t, x) serves all steps, and y0 starts at E g(X_T)."""
    import jax
    import jax.numpy as jnp

    dt = case.T / _STEPS
    rng = np.random.default_rng(0)
    sizes = (_D + 1, _WIDTH, _WIDTH, _D)
    layers = [(rng.normal(0, a**-0.5, (a, b)), np.zeros(b)) for a, b in itertools.pairwise(sizes)]
    ends = case.terminal(np, 2 * case.T * rng.chisquare(_D, 4096))
    weights = jax.tree.map(jnp.float32, (ends.mean(), layers))
    times = jnp.broadcast_to(jnp.arange(_STEPS)[:, None, None] / _STEPS, (_STEPS, _BATCH, 1))

    def loss(weights: Any, key: Any) -> Any:
        y0, layers = weights
        dw = jax.random.normal(key, (_STEPS, _BATCH, _D)) * dt**0.5
        x = 2**0.5 * jnp.cumsum(dw, axis=0)
        z = jnp.concatenate([times, (x - 2**0.5 * dw) / (2 * case.T) ** 0.5], axis=-1)
        for matrix, shift in layers[:-1]:
            z = jax.nn.relu(z @ matrix + shift)
        z = (z @ layers[-1][0] + layers[-1][1]) * float(ends.std()) / _D**0.5
        parts = (z * z).sum(axis=-1), (z * dw).sum(axis=-1)
        y, _ = jax.lax.scan(
            lambda y, part: (y - case.driver(y, part[0]) * dt + part[1], None), jnp.full(_BATCH, y0), parts
        )
        return jnp.mean((y - case.terminal(jnp, (x[-1] ** 2).sum(axis=-1))) ** 2)

    def adam(rate: float, state: Any, key: Any) -> tuple[Any, Any]:
        weights, mean, square, count = state
        slopes = jax.grad(loss)(weights, key)
        mean = jax.tree.map(lambda old, new: 0.9 * old + 0.1 * new, mean, slopes)
        square = jax.tree.map(lambda old, new: 0.999 * old + 0.001 * new * new, square, slopes)
        length = rate * (1 - 0.999**count) ** 0.5 / (1 - 0.9**count)
        weights = jax.tree.map(lambda w, m, v: w - length * m / (v**0.5 + 1e-12), weights, mean, square)
        return (weights, mean, square, count + 1), weights[0]

    one_round = jax.jit(
        lambda rate, state, key: jax.lax.scan(partial(adam, rate), state, jax.random.split(key, _ROUND))
    )
    zeros = jax.tree.map(jnp.zeros_like, weights)
    state = (weights, zeros, zeros, jnp.float32(1))
    keys = jax.random.split(jax.random.key(0), _ROUNDS)
    one_round(case.rate, state, keys[0])[1].block_until_ready()
    start = time.perf_counter()
    for number, key in enumerate(keys):
        state, values = one_round(case.rate / (10 if 2 * number >= _ROUNDS else 1), state, key)
        y0 = float(values.mean())
        yield time.perf_counter() - start, y0


def _measured() -> Iterator[Row]:
    for name, case in _CASES.items():
        seconds, values = np.transpose(list(_training(case)))
        # An error counts as reached once it is never passed again, not when y0 happens to cross the truth.
        errors = np.maximum.accumulate(np.abs(values / case.truth - 1)[::-1])[::-1]
        goal = max(_GOAL, errors[-5])
        ours = np.mean(list(side_by_side({seed: partial(case.solve, seed) for seed in range(5)}, rounds=1).values()))
        error = np.sqrt(np.mean([(case.solve(seed).y0.value / case.truth - 1) ** 2 for seed in range(5)]))
        theirs = seconds[np.argmax(errors <= goal)]
        row = {"problem": name, "gpu_vr": ours, "its error": error, "Deep BSDE": theirs, "its goal": goal}
        yield row | {"times sooner": theirs / ours}


def deep_bsde(long: bool) -> Rows:
    """Seconds to a relative error of 0.1% in y0 on one core, or for the network to its own best error."""
    return on_one_core(_measured)
