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
from gpu_vr._methods.layout import Layout
from gpu_vr._methods.regions import MOST_REGIONS, find_regions
from gpu_vr._methods.training import Training
from gpu_vr._schemes.noise import Noise
from gpu_vr._tracing.graph import ZERO, Node, dot, entries, maximum, minimum, parameter, select, sqrt, total
from gpu_vr.host.job import Job
from gpu_vr.host.paths import Program, Sampler
from gpu_vr.host.run import Purpose

_BITS = 7  # that pick a path's law
_TICKETS = 1 << _BITS  # shares are whole numbers of these
_PLAIN_TICKETS = 6
_FEWEST_REGION_TICKETS, _REGION_TICKETS = 3, 16  # for each region, and for all, however well the guide seems to do

_LONGEST = 8.0  # standard deviations that the shifts of a whole path can add up to
_LONGEST_STEP = 4.0  # and that one step's shift can be
_FLOORS = (1e9, 100.0, 10.0, 1.0, 0.1, 0.001)  # in mean absolute payoffs, from the safest to the boldest
_HELD_OUT = 16384
_MARGIN = 0.8  # bolder weights have heavier tails than held-out paths show
_HUGE = 1e30  # a law's likelihood is held below this, where its path's weight is nothing, so as not to overflow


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
    """Its rows had a sign, the floors and one shift, and all paths were guided."""
    frames, old, coefficients = np.split(table, [frame_size, frame_size + 3 + noises], axis=1)
    (sign, floor, control_floor), shift = old.T[:3], old.T[3:]
    new = np.zeros((table_entries(outputs, noises), len(table)), table.dtype)
    steering = Steering.within(new, outputs)
    steering.floor[:], steering.control_floor[:], steering.factors[:] = floor, control_floor, sign
    steering.tickets[0], steering.shifts[0][:] = _TICKETS - _PLAIN_TICKETS, shift
    return np.hstack([frames, new.T, coefficients])


class Mixture:
    """One step of a steered path. Its own state, from entry ``first`` on, is its ticket and each law's likelihood."""

    def __init__(self, chain: Chain, layout: Layout, regions: int, first: int) -> None:
        self.chain, self.regions = chain, regions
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
        floor, control_floor, trusted = self.steering.floor, self.steering.control_floor, select(0, value, value, 0)
        scale, steady = 1 / (trusted + floor), self.steering.shifts[0]
        shifts = [
            (select(0, value, slope, 0) + floor * usual) * scale for slope, usual in zip(slopes, steady, strict=True)
        ]
        longest = minimum(parameter(_LONGEST / math.sqrt(self.chain.grid.T)) * sqrt(self.chain.grid.dt), _LONGEST_STEP)
        shrink = longest / maximum(sqrt(dot(shifts, shifts)), longest)
        return [shift * shrink for shift in shifts], select(0, control_floor, trusted / (trusted + control_floor), 1)

    def step(self, guided: list[Node]) -> tuple[Noise, list[Node], list[Node]]:
        """The raw noise to ask for, the step's draws, and this mixture's next state."""
        noise, laws = self.chain.noise, [guided, *map(list, self.steering.shifts[: self.regions])]
        bits = entries("xi", _BITS, len(noise.xi) + noise.for_jumps)
        fresh = total(select(0, bit, 1 << n, 0) for n, bit in enumerate(bits))
        ticket = select(self.ticket, 0, fresh, self.ticket)  # it is drawn in the first step, and kept
        shifts = [ZERO] * noise.count
        for n in reversed(range(len(laws))):
            bound = total(self.tickets[: n + 1])
            shifts = [select(ticket, bound, own, later) for own, later in zip(laws[n], shifts, strict=True)]
        raw, draws = noise.tilted(shifts)
        likelihoods = [
            minimum(so_far * noise.likelihood(law, draws), _HUGE)
            for so_far, law in zip(self.likelihoods, laws, strict=True)
        ]
        return Noise(raw.kind, raw.count, raw.signs + _BITS, raw.for_jumps), draws, [ticket, *likelihoods]


class _Choice(NamedTuple):
    floor: float
    control_floor: float
    guided: bool = False
    shifted: bool = True


def tune(
    training: Training,
    chain: Chain,
    layout: Layout,
    program: Callable[[int], Program],
    table: np.ndarray,
    with_control: bool,
) -> None:
    """Fill in the table's entries for steering. ``program`` takes the number of regions."""
    run, steering = training.run, _in_table(table, layout)
    shifts, factors, is_rare = find_regions(run, chain, training.paths)
    root_shares = np.sqrt(np.append(chain.grid.dts, 0) / chain.grid.T)
    steering.factors[:] = factors[:, None] / chain.outputs
    steered, off = program(len(shifts)), _FLOORS[0]
    best, least = _Choice(off, off), math.inf

    def write(choice: _Choice) -> None:
        room = _TICKETS - _PLAIN_TICKETS
        each = max(_FEWEST_REGION_TICKETS, _REGION_TICKETS // len(shifts)) if choice.guided else room // len(shifts)
        steering.floor[:], steering.control_floor[:] = choice.floor, choice.control_floor
        steering.tickets[0], steering.tickets[1 : 1 + len(shifts)] = room - each * len(shifts), each
        for row, shift in zip(steering.shifts, shifts, strict=False):
            row[:] = np.outer(shift * choice.shifted, root_shares)

    def consider(choice: _Choice) -> None:
        nonlocal best, least
        write(choice)
        job = Job(run, Sampler(steered, run.dtype, run.seed, Purpose.HELD_OUT.stream(), table))
        if 0 < (variance := job.sample(_HELD_OUT, "tuning").variance[: chain.outputs] @ factors**2) < _MARGIN * least:
            best, least = choice, variance

    consider(best)
    for floor in _FLOORS[1:]:
        consider(_Choice(floor, off, guided=True))
    if with_control:
        for control_floor in [*_FLOORS[1:], 0]:
            consider(best._replace(control_floor=control_floor))
    if not is_rare:  # some payoffs gain nothing from a shift
        consider(_Choice(off, 0, shifted=False))
    write(best)
