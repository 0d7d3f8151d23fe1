import itertools

import numpy as np
import pytest

from gpu_vr.host import discovery, regression
from gpu_vr.host.conjugate import solve_products
from gpu_vr.host.regression import Groups


def least_squares(name, design, responses, labels=None, groups=1, dtype="float64"):
    """``design`` is (row, feature). Returns (group, feature, response)."""
    device, features = discovery.select(name), design.shape[1]
    rows = device.upload(np.hstack([design, responses]).T, dtype)
    grouping = Groups(groups, len(design) // groups)
    if labels is not None:
        grouping = Groups.by_label(device, device.upload(labels, dtype), groups)
    out = device.xp.empty((groups, responses.shape[1], features), np.float64)
    regression.solve(device, regression.qr(device, rows[:features], rows[features:], grouping), out, 1e-13)
    return device.download(out).transpose(0, 2, 1)


@pytest.mark.parametrize(
    ("rows", "features", "targets"), [(1, 1, 1), (33, 3, 2), (129, 7, 1), (5003, 12, 9), (300, 70, 130)]
)
def test_matches_lstsq(device, dtype, rows, features, targets):
    rng = np.random.default_rng(rows)
    design, responses = (
        rng.normal(size=(rows, columns)).astype(dtype).astype(float) for columns in (features, targets)
    )
    fit = least_squares(device, design, responses, dtype=dtype)[0]
    np.testing.assert_allclose(fit, np.linalg.lstsq(design, responses)[0], atol=1e-12)


def test_ill_conditioned(device):
    """The condition number is 4e9, so the normal equations would keep no digit."""
    design = np.vander(np.linspace(0, 1, 4000), 14, increasing=True)
    truth = np.random.default_rng(0).normal(size=(14, 2))
    fit = least_squares(device, design, design @ truth)[0]
    np.testing.assert_allclose(fit, np.linalg.lstsq(design, design @ truth)[0], atol=1e-5)
    np.testing.assert_allclose(fit, truth, atol=1e-5)


def test_badly_scaled_columns(device):
    rng, scales = np.random.default_rng(0), 10.0 ** np.array([-60, 0, 60, 20])
    design, responses = rng.normal(size=(200, 4)), rng.normal(size=(200, 1))
    fit = least_squares(device, design * scales, responses)[0]
    np.testing.assert_allclose(fit * scales[:, None], np.linalg.lstsq(design, responses)[0], atol=1e-13)


@pytest.mark.parametrize("kind", ["dependent", "one point", "thin", "zero"])
def test_rank_deficient(device, kind):
    """Such coefficients are not unique, but the fitted values are."""
    rng = np.random.default_rng(3)
    a, b, c = rng.normal(size=(3, 400))
    design = {
        "dependent": np.stack([a, 2 * a, 0 * a, b, a - 3 * b, c], axis=1),
        "one point": np.tile(rng.normal(size=40), (400, 1)),
        "thin": rng.normal(size=(5, 30)),
        "zero": np.zeros((10, 3)),
    }[kind]
    responses = rng.normal(size=(len(design), 2))
    fit = least_squares(device, design, responses)[0]
    np.testing.assert_allclose(design @ fit, design @ np.linalg.lstsq(design, responses)[0], atol=1e-11)
    assert np.count_nonzero(fit[:, 0]) == np.linalg.matrix_rank(design)


def test_uneven_and_empty_groups(device):
    rng = np.random.default_rng(4)
    design, responses = rng.normal(size=(11_000, 4)), rng.normal(size=(11_000, 2))
    labels = rng.choice([0, 1, 3, 4], 11_000, p=[0.9, 0.09, 0.008, 0.002])
    fits = least_squares(device, design, responses, labels, 5)
    for group in (0, 1, 3, 4):
        mine = labels == group
        np.testing.assert_allclose(fits[group], np.linalg.lstsq(design[mine], responses[mine])[0], atol=1e-12)
    assert not fits[2].any()


def test_a_design_that_is_not_finite_gives_nan(device):
    design = np.random.default_rng(5).normal(size=(50, 3))
    design[7, 1] = np.inf
    assert np.isnan(least_squares(device, design, np.ones((50, 1)))).all()


def test_conjugate_gradients_match_the_formed_design(device):
    rng, chosen = np.random.default_rng(6), discovery.select(device)
    psi = np.vander(rng.normal(3, 1, 3001), 4).T
    psi, weights = np.vstack([psi, psi[0] + psi[1]]), np.vstack([np.ones(3001), rng.normal(size=(3, 3001))])
    design = (weights[:, None] * psi).reshape(20, -1).T
    response = design @ rng.normal(size=20) + rng.normal(size=3001)
    rows = chosen.upload(np.vstack([psi, weights, response]), float)
    fit = chosen.download(solve_products(chosen, rows[:5], rows[5:9], rows[9:], Groups(1, 3001), 1e-9))
    best = design @ np.linalg.lstsq(design, response)[0]
    assert np.linalg.norm(design @ fit.ravel() - best) < 2e-3 * np.linalg.norm(best)


def test_the_order_of_threads_changes_no_bit(emulator, monkeypatch):
    rng, fits = np.random.default_rng(7), []
    design, responses = rng.normal(size=(200, 70)), rng.normal(size=(200, 3))
    design[:, 1] = design[:, 0]
    for reverse in (False, True):
        monkeypatch.setattr(emulator, "orders", itertools.repeat(reverse))
        fits.append(least_squares("cuda", design, responses))
    np.testing.assert_array_equal(*fits)
