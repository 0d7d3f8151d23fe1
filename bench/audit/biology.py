"""Families from biology and chemistry."""

import math
from typing import Any

import numpy as np
from scipy import linalg, special

import gpu_vr as vr
from bench.audit.problem import Draws, Problem, chance_of, mean_of, plus


def reaction_network(draws: Draws) -> Problem:
    """A chain of first-order reactions whose rates span up to four decades. A matrix exponential."""
    species = draws.count("species", 2, 120)
    fastest = draws.log_uniform("fastest", 3, 1e4)
    T = draws.log_uniform("T", 0.2, 10)
    amount = draws.unit("amount")
    forward, backward = np.exp(draws.rng.uniform(0, math.log(fastest), (2, species - 1)))
    rates = np.diag(forward, -1) + np.diag(backward, 1)
    rates -= np.diag(rates.sum(axis=0) + draws.rng.uniform(0.1, 1, species))
    start = draws.rng.uniform(0.5, 2, species)
    flow = linalg.expm(rates * T)
    stationary = linalg.solve_continuous_lyapunov(rates, -0.09 * np.eye(species))
    truth = np.trace(stationary - flow @ stationary @ flow.T) + np.sum((flow @ start) ** 2)
    sde = vr.SDE(lambda t, x: rates @ x, 0.3 * amount, start * amount, T)
    return mean_of(sde, lambda x: x @ x / amount**2, truth)


def branching(draws: Draws) -> Problem:
    """The chance that Feller's branching diffusion has died out. Its Laplace transform."""
    size = draws.unit("size")
    time = draws.unit("time")
    noise = draws.log_uniform("noise", 0.5, 3)
    T = draws.log_uniform("T", 0.5, 10)
    growth = draws.uniform("growth * T", -2, 2) / T
    truth = math.exp(2 * growth / (noise**2 * math.expm1(-growth * T)))
    sde = vr.SDE(lambda t, x: growth / time * x, lambda t, x: noise * np.sqrt(plus(x) * size / time), size, T * time)
    return chance_of(sde, lambda x: x <= 0, truth)


def wright_fisher(draws: Draws) -> Problem:
    """The chance that a neutral allele has been fixed. Kimura's series."""
    population = draws.log_uniform("population", 10, 1e6)
    share = draws.uniform("share", 0.1, 0.9)
    T = draws.log_uniform("T / population", 0.3, 6)
    n = np.arange(1, 60)
    polynomials = special.eval_jacobi(n - 1, 1, 1, 1 - 2 * share) / n
    terms = (2 * n + 1) * (-1.0) ** n * polynomials * np.exp(-n * (n + 1) * T / 2)
    truth = share + share * (1 - share) * terms.sum()
    sde = vr.SDE(0, lambda t, x: np.sqrt(plus(x * (1 - x)) / population), share, T * population)
    return chance_of(sde, lambda x: x >= 1, truth)


def logistic(draws: Draws) -> Problem:
    """Logistic growth in a noisy environment, until it is in equilibrium. The gamma law."""
    capacity = draws.unit("capacity")
    growth = draws.log_uniform("growth", 0.01, 100)
    volatility = draws.log_uniform("variance / growth", 0.02, 0.8)
    start = draws.log_uniform("start", 0.01, 5)
    T = draws.log_uniform("relaxations", 45, 150) / growth
    noise = math.sqrt(volatility * growth)
    sde = vr.SDE(lambda t, x: growth * x * (1 - x / capacity), lambda t, x: noise * x, start * capacity, T)
    return mean_of(sde, lambda x: (x / capacity) ** 2, 1 - volatility / 2)


def births_and_deaths(draws: Draws) -> Problem:
    """The mean of a linear birth and death process with immigration. Its moment equation."""
    start = draws.count("start", 1, 200)
    deaths = draws.log_uniform("deaths", 0.01, 100)
    T = draws.log_uniform("lifetimes", 0.3, 5) / deaths
    births = max(deaths + draws.uniform("growth * T", -2, 3) / T, 0)
    arrivals = deaths * draws.log_uniform("arrivals", 0.1, 5)
    growth = births - deaths
    truth = start * math.exp(growth * T) + arrivals * math.expm1(growth * T) / growth

    def rate(t: Any, x: Any) -> Any:
        return (births + deaths) * x + arrivals

    def size(t: Any, x: Any, z: Any) -> Any:
        return np.where(special.ndtr(z) * rate(t, x) < deaths * x, -1, 1)

    return mean_of(vr.SDE(0, 0, float(start), T, jumps=vr.Jumps(rate, size)), lambda x: x, truth)


def hawkes(draws: Draws) -> Problem:
    """The mean count of a self-exciting process. Its moment equations."""
    decay = draws.log_uniform("decay", 0.01, 100)
    offspring = draws.uniform("offspring", 0.1, 0.9)
    base = decay * draws.log_uniform("base / decay", 0.2, 5)
    T = draws.log_uniform("decay * T", 1, 30) / decay
    relaxation = decay * (1 - offspring)
    limit = base / (1 - offspring)
    truth = limit * T + (limit - base) * math.expm1(-relaxation * T) / relaxation
    jumps = vr.Jumps(lambda t, x: x[0], [offspring * decay, 1], normals=0)
    sde = vr.SDE(lambda t, x: [decay * (base - x[0]), 0], 0, [base, 0], T, jumps=jumps)
    return mean_of(sde, lambda x: x[1], truth)


def invasion(draws: Draws) -> Problem:
    """A travelling wave of Fisher's equation, by ``solve_bsde``. Ablowitz and Zeppetella's solution."""
    length = draws.unit("length")
    T = draws.log_uniform("T", 0.3, 10)
    lead = draws.uniform("lead", -3, 1)
    sde = vr.SDE(0, math.sqrt(2) * length, (5 * T / math.sqrt(6) + lead) * length, T)

    def wave(x: Any) -> Any:
        return (1 + np.exp(x / length / math.sqrt(6))) ** -2

    def solve(**options: Any) -> vr.Estimate:
        return vr.solve_bsde(sde, lambda t, x, y, z: y * (1 - y), wave, **options).y0

    return Problem(solve, wave(lead * length), wave(lead * length))


FAMILIES = (reaction_network, branching, wright_fisher, logistic, births_and_deaths, hawkes, invasion)
