"""An option price by SRCV and a BSDE by SRMDP, each beside its true value."""

import numpy as np

import gpu_vr as vr

print("A Black-Scholes call. Its true value is 10.4506, to which 100 weak Euler steps add a bias of 0.006.")
stock = vr.SDE(drift=lambda t, x: 0.05 * x, diffusion=lambda t, x: 0.2 * x, x0=100.0, T=1.0)
price = vr.expectation(
    stock,
    lambda x: np.maximum(x - 100, 0),
    discount=0.05,
    steps=100,
    paths=200_000,
    scheme="weak_euler",
    method=vr.SRCV(vr.Polynomial(1, payoff=True) + vr.SmoothMax(), paths=20_000),
    seed=1,
)
print(price)


def two_rates(t, x, y, z):
    """Cash earns 1% and debt costs 6%. The hedge holds z / 0.2 in a stock that grows at 5%."""
    return -0.01 * y - 0.04 * z / 0.2 + 0.05 * np.maximum(z / 0.2 - y, 0)


print("\nA call spread with two interest rates. Its true y0 is 2.95845, and its true z0 is 0.5532.")
solution = vr.solve_bsde(
    vr.models.GBM(x0=100.0, mu=0.05, sigma=0.2, T=0.25),
    two_rates,
    lambda x: np.maximum(x - 95, 0) - 2 * np.maximum(x - 105, 0),
    steps=40,
    strata=vr.Strata(32),
    paths=2000,
    seed=1,
)
print(solution)
