import numpy as np
import pytest

from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import evaluate
from tests.support import THREE_POINT, TWO_POINT


@pytest.mark.parametrize("kind", ["normal", "two_point", "three_point"])
def test_noise_terms_are_orthonormal(kind):
    noise = Noise(kind, 2, 1)
    terms = noise.terms(3)
    assert len(terms) == noise.term_count(3)
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    law = {"two_point": TWO_POINT, "three_point": THREE_POINT}.get(
        kind, list(zip(nodes, weights / weights.sum(), strict=True))
    )
    grid = np.array([[a, b, v, p * q * r] for a, p in law for b, q in law for v, r in TWO_POINT]).T
    values = np.vstack([np.ones(grid.shape[1]), evaluate(terms, [], dict(zip(noise.xi, grid, strict=False)))])
    np.testing.assert_allclose(values * grid[3] @ values.T, np.eye(len(values)), atol=1e-12)
