"""Steering test paths: each follows one of several laws, and is weighted against their mixture.

Some paths are *plain*, so no weight exceeds one over their share. Some take a constant shift to one of the payoff's
*regions*. The rest are *guided* by the fitted value û, where the ideal shift of a step's noise is ∇û·σ√dt / û. A
regression cannot be trusted where û is near zero or negative, which for a rare payoff is almost everywhere. So that is

    (∇û·σ√dt, where û > 0,  +  floor · the heaviest region's shift) / (max(û, 0) + floor),  and of bounded length.

A control variate on steered paths meets large weights just where û is worst, so it fades out below a second floor. The
shares and the floors are tuned on held-out paths.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_vr._chain.chain import Chain
from gpu_vr._floats import HUGE
from gpu_vr._methods.layout import Layout
from gpu_vr._methods.method import HELD_OUT_MARGIN
from gpu_vr._methods.regions import MOST_REGIONS, find_regions
from gpu_vr._methods.training import Training
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import ZERO, Node, dot, entries, maximum, minimum, parameter, select, sqrt, total, where
from gpu_vr.host.job import Job
from gpu_vr.host.paths import Program, Sampler
from gpu_vr.host.run import Purpose

# In its first step a path draws a *ticket*, which picks its law. The laws' shares are whole numbers of tickets.
_BITS = 7
_TICKETS = 1 << _BITS
_PLAIN_TICKETS = 6  # so no weight exceeds 22
_REGION_TICKETS = 16  # for all regions together, however well the guided law seems to do
_FEWEST_TICKETS = 3  # for each region

_LONGEST_PATH_SHIFT = 8.0  # standard deviations that a whole path's shifts can add up to; no run resolves a rarer event
_LONGEST_STEP_SHIFT = 4.0
_FLOORS = (100.0, 10.0, 1.0, 0.1, 0.001)  # that are tried, in mean absolute payoffs, from the safest to the boldest
_OFF = 1e9  # a floor so high that the fit has no say
_HELD_OUT = 16384  # paths; weighted ones have heavy tails, so this is twice what `auto.py` takes


class Steering(NamedTuple):
    """What a row of the table says of steering: as nodes, or as arrays that are views of all rows."""

    floor: Any
    control_floor: Any
    factors: Any  # what each output's û is multiplied by before they are added
    tickets: Any  # of the guided law, and of each region's; the plain law has the rest
    shifts: Any  # (region, noise)

    @classmethod
    def within(cls, row: np.ndarray, outputs: int) -> "Steering":
        """``row`` has the table's entries for steering along its first axis."""
        floors, factors, tickets, shifts = np.split(row, np.cumsum([2, outputs, 1 + MOST_REGIONS]))
        return cls(floors[0], floors[1], factors, tickets, np.split(shifts, MOST_REGIONS))


def table_entries(outputs: int, noises: int) -> int:
    return 2 + outputs + 1 + MOST_REGIONS * (1 + noises)


def _in_table(table: np.ndarray, layout: Layout) -> Steering:
    return Steering.within(table[:, layout.frame_size : layout.offset].T, layout.outputs)


def regions_in(table: np.ndarray, layout: Layout) -> int:
    return int(np.count_nonzero(_in_table(table, layout).tickets[1:, 0]))


def from_format_1(table: np.ndarray, frame_size: int, outputs: int, noises: int) -> np.ndarray:
    """Migrate a table. Format 1's rows have a sign, the floors and one shift, and all its paths are guided."""
    frames, old, coefficients = np.split(table, [frame_size, frame_size + 3 + noises], axis=1)
    sign, floor, control_floor, *shift = old.T
    new = np.zeros((table_entries(outputs, noises), len(table)), table.dtype)
    steering = Steering.within(new, outputs)
    steering.floor[:] = floor
    steering.control_floor[:] = control_floor
    steering.factors[:] = sign
    steering.tickets[0] = _TICKETS - _PLAIN_TICKETS
    steering.shifts[0][:] = shift
    return np.hstack([frames, new.T, coefficients])


class Mixture:
    """One step of a steered path. Its own state, from entry ``first`` on, is its ticket and each law's likelihood."""

    def __init__(self, chain: Chain, layout: Layout, regions: int, first: int) -> None:
        self.chain = chain
        self.regions = regions
        row = np.array(entries("table", layout.extra, layout.frame_size), object)
        self.steering = Steering.within(row, chain.outputs)
        self.ticket, *self.likelihoods = entries("x", 2 + regions, first)
        self.initial = [-1.0] + [1.0] * len(self.likelihoods)
        self.tickets = list(self.steering.tickets[: 1 + regions])

    def weight(self, likelihoods: Sequence[Node]) -> Node:
        """The plain law's likelihood over the mixture's."""
        return _TICKETS / (_TICKETS - total(self.tickets) + dot(self.tickets, likelihoods))

    def guide(self, value: Node, slopes: list[Node]) -> tuple[list[Node], Node]:
        """The guided law's shifts, and the share of the control variate to use."""
        grid = self.chain.grid
        floor = self.steering.floor
        control_floor = self.steering.control_floor
        trusted = select(0, value, value, 0)
        scale = 1 / (trusted + floor)
        shifts = [
            (select(0, value, slope, 0) + floor * constant) * scale
            for slope, constant in zip(slopes, self.steering.shifts[0], strict=True)
        ]
        longest = minimum(parameter(_LONGEST_PATH_SHIFT / math.sqrt(grid.T)) * sqrt(grid.dt), _LONGEST_STEP_SHIFT)
        shrink = longest / maximum(sqrt(dot(shifts, shifts)), longest)
        control_share = select(0, control_floor, trusted / (trusted + control_floor), 1)
        return [shift * shrink for shift in shifts], control_share

    def step(self, guided: list[Node]) -> tuple[Noise, list[Node], list[Node]]:
        """The raw noise to ask for, the step's draws, and this mixture's next state."""
        noise = self.chain.noise
        laws = [guided, *map(list, self.steering.shifts[: self.regions])]
        bits = entries("xi", _BITS, len(noise.all_draws))
        drawn_ticket = total(where(bit, 1 << n, 0) for n, bit in enumerate(bits))
        ticket = select(self.ticket, 0, drawn_ticket, self.ticket)  # it starts at -1, and is kept once drawn
        shifts = [ZERO] * noise.count
        for n in reversed(range(len(laws))):
            bound = total(self.tickets[: n + 1])
            shifts = [select(ticket, bound, own, later) for own, later in zip(laws[n], shifts, strict=True)]
        raw, draws = noise.tilted(shifts)
        likelihoods = [
            minimum(so_far * noise.likelihood(law, draws), HUGE)  # the weight is then nothing, and must not overflow
            for so_far, law in zip(self.likelihoods, laws, strict=True)
        ]
        return Noise(raw.kind, raw.count, raw.signs + _BITS, raw.for_jumps), draws, [ticket, *likelihoods]


class _Setting(NamedTuple):
    floor: float
    control_floor: float
    is_guided: bool = False
    is_shifted: bool = True


def tune(
    training: Training,
    chain: Chain,
    layout: Layout,
    program: Callable[[int], Program],
    table: np.ndarray,
    with_control: bool,
) -> None:
    """Fill in the table's entries for steering. ``program`` takes the number of regions."""
    run = training.run
    steering = _in_table(table, layout)
    shifts, factors, is_rare = find_regions(run, chain, training.paths)
    steering.factors[:] = factors[:, None] / chain.outputs
    step_scales = np.sqrt(np.append(chain.grid.dts, 0) / chain.grid.T)
    steered = program(len(shifts))
    best = _Setting(_OFF, _OFF)
    least_variance = math.inf

    def write(setting: _Setting) -> None:
        steered_tickets = _TICKETS - _PLAIN_TICKETS
        for_a_region = steered_tickets // len(shifts)
        if setting.is_guided:
            for_a_region = max(_FEWEST_TICKETS, _REGION_TICKETS // len(shifts))
        steering.floor[:] = setting.floor
        steering.control_floor[:] = setting.control_floor
        steering.tickets[0] = steered_tickets - for_a_region * len(shifts)
        steering.tickets[1 : 1 + len(shifts)] = for_a_region
        for in_table, shift in zip(steering.shifts, shifts, strict=False):
            in_table[:] = np.outer(shift, step_scales) if setting.is_shifted else 0

    def consider(setting: _Setting) -> None:
        nonlocal best, least_variance
        write(setting)
        job = Job(run, Sampler(steered, run.dtype, run.seed, Purpose.HELD_OUT.stream(), table))
        variance = job.sample(_HELD_OUT, "tuning").variance[: chain.outputs] @ factors**2
        if 0 < variance < HELD_OUT_MARGIN * least_variance:
            best = setting
            least_variance = variance

    consider(best)
    for floor in _FLOORS:
        consider(_Setting(floor, _OFF, is_guided=True))
    if with_control:
        for control_floor in [*_FLOORS, 0]:
            consider(best._replace(control_floor=control_floor))
    if not is_rare:  # some payoffs gain nothing from a shift
        consider(_Setting(_OFF, 0, is_shifted=False))
    write(best)
