"""An Asian call under Heston's model, to a root-mean-square error that includes the time step's bias."""

import numpy as np

import gpu_vr as vr


def drift(t, x):
    price, variance, _ = x
    return [0.05 * price, 5 * (0.04 - np.maximum(variance, 0)), price]  # the third entry gathers the average


def diffusion(t, x):
    volatility = np.sqrt(np.maximum(x[1], 0))
    return [[volatility * x[0], 0], [0, 0.25 * volatility], [0, 0]]


heston = vr.SDE(drift, diffusion, x0=[100, 0.04, 0], T=1.0, correlation=-0.5)
print(vr.multilevel(heston, lambda x: np.maximum(x[2] - 100, 0), discount=0.05, rmse=0.01, seed=1))
