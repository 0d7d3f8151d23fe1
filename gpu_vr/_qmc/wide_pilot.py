"""Rare events that take a whole path to make, such as one level on a first date and another on a second.

No single switch is then dormant, so ``_diagnostics/rare_events.py`` cannot see them. Here the first Sobol dimensions
are spread wide, and likelihood ratios show what the paths that a plain pilot lacks would add to its variance.
"""

from collections.abc import Iterator

import numpy as np

from gpu_vr._chain.pilot import PILOT_PATHS, Pilot
from gpu_vr._diagnostics.dormant_nodes import RareEvent
from gpu_vr._floats import ROUNDING, finite_or_zero
from gpu_vr._qmc.points import Points
from gpu_vr._qmc.smoothing.leading_draws import ratios_when_spread, standard_draws
from gpu_vr.host.paths import Sampler
from gpu_vr.host.run import Purpose
from gpu_vr.host.sobol import Tilt
from gpu_vr.kernels.interface import CHUNK, SCRAMBLES, Origin

_PATHS = 2 * CHUNK
SPREAD = 2.5  # some of so many paths then lie 8 standard deviations out
WIDEST_SPREAD = 10  # these reach as far as a chance can be told from zero
SPREAD_DIMENSIONS = 4  # each makes the ratios' mean square nearly twice as large


def _values_and_chances(pilot: Pilot, spread: float, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """As (output, path), and the chance that each path stands for."""
    run = pilot.run
    stream = Purpose.PILOT.stream()
    bridge = Points(pilot.chain, never_halved=True).bridge(tilt=Tilt(np.zeros(dimensions), np.full(dimensions, spread)))
    sampler = Sampler(pilot.chain.program.drawing(Origin.SOBOL, bridge), run.dtype, run.seed, stream)
    z = standard_draws(min(dimensions, len(bridge.dimensions)), _PATHS, run.seed, stream, SCRAMBLES)
    ratios = ratios_when_spread(spread * z, spread).prod(axis=0)
    return sampler.pilot(run, _PATHS), ratios / _PATHS


def _event(values: np.ndarray, chances: np.ndarray) -> tuple[float, float] | None:
    """The size and the chance of an output's farthest values, if they have more variance than all others."""
    usual = np.median(values[chances > chances.mean()])
    departures = finite_or_zero(np.abs(values - usual))
    farthest_first = np.argsort(-departures)
    departures = departures[farthest_first]
    chances = chances[farthest_first]
    is_rare = chances.cumsum() < 1 / PILOT_PATHS
    squares = chances * departures * departures
    if not squares[is_rare].sum() > squares[~is_rare].sum() or departures[0] <= ROUNDING * abs(usual):
        return None
    mass = chances[is_rare] @ departures[is_rare]
    size = squares[is_rare].sum() / mass
    return size, mass / size


def _events(pilot: Pilot, spread: float, dimensions: int) -> Iterator[RareEvent]:
    if pilot.chain.noise.kind != "normal" or pilot.chain.jump_loop:
        return
    with np.errstate(all="ignore"):
        values, chances = _values_and_chances(pilot, spread, dimensions)
        found = [_event(own_values, chances) for own_values in values]
    for output, event in enumerate(found):
        if event:
            size, chance = event
            yield RareEvent(size * np.eye(1, len(values), output)[0], likely=chance, possible=chance)


def events_along_paths(pilot: Pilot) -> Iterator[RareEvent]:
    """Only a contract's memory can join what happens at different times."""
    if pilot.chain.problem.terms.memory.entries:
        yield from _events(pilot, SPREAD, SPREAD_DIMENSIONS)


def events_in_tails(pilot: Pilot) -> Iterator[RareEvent]:
    """A smooth payoff may have nearly all of its mean where no path goes, as a very volatile asset has."""
    return _events(pilot, WIDEST_SPREAD, 1)
