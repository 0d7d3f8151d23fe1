"""Families from physics and engineering."""

import math
from typing import Any

import numpy as np
from scipy import integrate, linalg, special

import gpu_vr as vr
from bench.audit.problem import Draws, Problem, mean_of


def _by_pde(potential: Any, noise: float, payoff: Any, x0: float, T: float, width: float) -> float:
    """E payoff(X_T) for dX = −U′(X) dt + noise dW. Two grids' generators are diagonalised, and extrapolated."""

    def on_grid(points_a_side: int) -> float:
        x = x0 + width * np.linspace(-1, 1, 2 * points_a_side + 1)
        energy = 2 * potential(x) / noise**2
        is_reached = energy < max(energy[points_a_side], potential(0) * 2 / noise**2) + 30
        start = np.count_nonzero(is_reached[:points_a_side])
        x = x[is_reached]
        energy = energy[is_reached]
        rate = noise**2 / 2 * (points_a_side / width) ** 2
        up = np.append(np.exp(-np.diff(energy) / 2), 0)
        down = np.append(0, np.exp(np.diff(energy) / 2))
        values, vectors = linalg.eigh_tridiagonal(-rate * (up + down), np.full(len(x) - 1, rate))
        weighted = np.exp((energy[start] - energy) / 2) * payoff(x)
        return float(vectors[start] @ (np.exp(values * T) * (vectors.T @ weighted)))

    return (4 * on_grid(800) - on_grid(400)) / 3


def double_well(draws: Draws) -> Problem:
    """A particle in a double well, over up to hundreds of its relaxation times. A PDE."""
    length = draws.unit("length")
    time = draws.unit("time")
    noise = draws.log_uniform("noise", 0.35, 1.5)
    T = draws.log_uniform("T", 0.3, 300)
    x0 = draws.uniform("x0", -1.6, 0.2)
    power = 2 if draws.coin("is square") else 1
    truth = _by_pde(lambda x: x**4 / 4 - x * x / 2, noise, lambda x: x**power, x0, T, width=6)

    def drift(t: Any, x: Any) -> Any:
        return (x - x**3 / length**2) / time

    sde = vr.SDE(drift, noise * length / math.sqrt(time), x0 * length, T * time)
    return mean_of(sde, lambda x: (x / length) ** power, truth, scale=1)


def langevin(draws: Draws) -> Problem:
    """A Duffing oscillator with friction, until it is in equilibrium. Gibbs's law."""
    friction = draws.log_uniform("friction", 0.1, 10)
    temperature = draws.log_uniform("temperature", 0.1, 2)
    stiffness = draws.uniform("stiffness", -1, 2)
    mass = draws.unit("mass")
    T = draws.uniform("relaxations", 14, 25) * max(1 / friction, friction / 2, 1)

    def weight(q: float) -> float:
        return math.exp(-(stiffness * q * q / 2 + q**4 / 4) / temperature)

    def drift(t: Any, x: Any) -> list[Any]:
        q, p = x
        return [p / mass, -mass * (stiffness * q + q**3) - friction * p]

    sde = vr.SDE(drift, [0, mass * math.sqrt(2 * friction * temperature)], [1.0, 0], T)
    if draws.coin("is kinetic"):
        return mean_of(sde, lambda x: (x[1] / mass) ** 2, temperature)
    truth = integrate.quad(lambda q: q * q * weight(q), 0, 8)[0] / integrate.quad(weight, 0, 8)[0]
    return mean_of(sde, lambda x: x[0] ** 2, truth)


def heat(draws: Draws) -> Problem:
    """The energy of a rod that is heated by white noise in space and time. Its modes."""
    points = draws.count("points", 8, 400)
    conductivity = draws.log_uniform("conductivity", 0.01, 3)
    T = draws.log_uniform("T", 0.02, 1)
    noise = draws.log_uniform("noise", 0.1, 1) * math.sqrt(conductivity)
    h = 1 / (points + 1)
    modes = np.arange(1, points + 1)
    rates = conductivity * (2 / h * np.sin(np.pi * h * modes / 2)) ** 2
    truth = np.exp(-2 * rates[0] * T) / 2 + noise**2 * (-np.expm1(-2 * rates * T) / (2 * rates)).sum()

    def drift(t: Any, x: Any) -> Any:
        return conductivity / h**2 * (np.append(x[1:], 0) - 2 * x + np.append(0, x[:-1]))

    sde = vr.SDE(drift, noise / math.sqrt(h), np.sin(np.pi * h * modes), T)
    return mean_of(sde, lambda x: h * (x @ x), truth)


def lattice(draws: Draws) -> Problem:
    """A ring of coupled double wells, as in the Allen–Cahn equation. Dynkin's formula for the mean's cosine."""
    sites = draws.count("sites", 3, 100)
    coupling = draws.log_uniform("coupling", 0.3, 1000)
    noise = draws.log_uniform("noise", 0.2, 1.5)
    T = draws.log_uniform("T", 0.2, 3)
    start = 0.4 + 0.5 * np.cos(2 * np.pi * np.arange(sites) / sites)

    def drift(t: Any, x: Any) -> Any:
        return coupling * (np.roll(x, 1) - 2 * x + np.roll(x, -1)) + x - x**3

    def less_generator(t: Any, x: Any) -> Any:
        return np.sin(x.mean()) * (x - x**3).mean() + noise**2 / (2 * sites) * np.cos(x.mean())

    sde = vr.SDE(drift, noise, start, T)
    return mean_of(sde, lambda x: np.cos(x.mean()), math.cos(start.mean()), running=less_generator)


def sphere(draws: Draws) -> Problem:
    """A spinning top that is kicked about three axes, whose noises do not commute. Spherical harmonics."""
    time = draws.unit("time")
    spin = draws.log_uniform("spin", 0.3, 30)
    noise = draws.log_uniform("noise", 0.2, 1.5)
    T = draws.log_uniform("T", 0.2, 2)

    def diffusion(t: Any, x: Any) -> Any:
        return noise / math.sqrt(time) * np.array([[0, x[2], -x[1]], [-x[2], 0, x[0]], [x[1], -x[0], 0]])

    def drift(t: Any, x: Any) -> list[Any]:
        return [-spin / time * x[1], spin / time * x[0], 0]

    sde = vr.SDE(drift, diffusion, [1.0, 0, 0], T * time, calculus="stratonovich")
    truth = 1 / 3 + (math.cos(spin * T) ** 2 - 1 / 3) * math.exp(-3 * noise**2 * T)
    return mean_of(sde, lambda x: x[0] ** 2, truth, scale=0.5)


def bent_process(draws: Draws) -> Problem:
    """The hyperbolic sine of an Ornstein–Uhlenbeck process, whose drift is faster than linear. Itô's formula."""
    length = draws.unit("length")
    rate = draws.log_uniform("rate", 0.1, 100)
    spread = draws.log_uniform("spread", 0.2, 1.2)
    y0 = draws.uniform("y0", -2, 2)
    T = draws.log_uniform("T", 0.1, 5)
    noise = spread * math.sqrt(2 * rate)

    def drift(t: Any, x: Any) -> Any:
        return -rate * np.arcsinh(x / length) * np.sqrt(length**2 + x * x) + noise**2 / 2 * x

    sde = vr.SDE(drift, lambda t, x: noise * np.sqrt(length**2 + x * x), length * math.sinh(y0), T)
    truth = math.cosh(y0 * math.exp(-rate * T)) * math.exp(-(spread**2) * math.expm1(-2 * rate * T) / 2)
    return mean_of(sde, lambda x: np.sqrt(1 + (x / length) ** 2), truth)


def neuron(draws: Draws) -> Problem:
    """The mean time to a leaky neuron's first spike, with a horizon far beyond it. Siegert's integral."""
    time = draws.unit("time")
    voltage = draws.unit("voltage")
    drive = draws.uniform("drive", 0.8, 3)
    noise = draws.log_uniform("noise", 0.2, 1.5)
    truth = math.sqrt(math.pi) * integrate.quad(lambda u: special.erfcx(-u), -drive / noise, (1 - drive) / noise)[0]
    T = truth * draws.log_uniform("T / mean", 50, 1e4)
    sde = vr.SDE(lambda t, x: (drive * voltage - x) / time, noise * voltage / math.sqrt(time), 0.0, T * time)
    return mean_of(sde, vr.Barrier(0, lambda t, x: voltage - x), truth * time, running=1)


def regulator(draws: Draws) -> Problem:
    """The least cost of a linear-quadratic regulator, by ``solve_bsde``. Riccati's equation."""
    slope = draws.uniform("slope", -1.5, 0.2)
    noise = draws.log_uniform("noise", 0.3, 1.5)
    cost = draws.log_uniform("cost", 0.2, 2)
    final_cost = draws.uniform("final cost", 0, 1)
    x0 = draws.uniform("x0", 0, 1.5)
    T = draws.log_uniform("T", 0.2, 6)

    def riccati(_: float, p: np.ndarray) -> list[float]:
        return [2 * slope * p[0] + cost - 2 * (noise * p[0]) ** 2, noise**2 * p[0]]

    curvature, constant = integrate.solve_ivp(riccati, (0, T), [final_cost, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    sde = vr.SDE(lambda t, x: slope * x, noise, x0, T)

    def solve(**options: Any) -> vr.Estimate:
        return vr.solve_bsde(
            sde, lambda t, x, y, z: cost * x * x - z * z / 2, lambda x: final_cost * x * x, **options
        ).y0

    truth = curvature * x0 * x0 + constant
    return Problem(solve, truth, truth)


FAMILIES = (double_well, langevin, heat, lattice, sphere, bent_process, neuron, regulator)
