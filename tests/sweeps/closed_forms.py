import numpy as np
from scipy.special import ndtr


def black_scholes(spot, strike, rate, vol, T):
    upper = (np.log(spot / strike) + (rate + vol**2 / 2) * T) / (vol * np.sqrt(T))
    return spot * ndtr(upper) - strike * np.exp(-rate * T) * ndtr(upper - vol * np.sqrt(T))


def delta(spot, strike, rate, vol, T):
    return ndtr((np.log(spot / strike) + (rate + vol**2 / 2) * T) / (vol * np.sqrt(T)))


def stays_below(level, drift, T):
    """For a Brownian motion from 0."""
    root = np.sqrt(T)
    return ndtr((level - drift * T) / root) - np.exp(2 * drift * level) * ndtr((-level - drift * T) / root)


def call(strike=100):
    return lambda x: np.maximum(x - strike, 0)


def meets(result, truth, rmse=0.0, rtol=0.0):
    """The entries share their draws, so their errors move together, and each is held to three of its tolerances."""
    assert np.shape(result.value) == np.shape(truth)
    assert result.converged
    allowed = np.maximum(rmse, rtol * np.abs(truth))
    assert np.all(result.rmse <= 1.02 * allowed)
    return bool(np.all(np.abs(result.value - truth) <= 3 * allowed))
