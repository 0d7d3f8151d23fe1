"""Pilot paths for a few rows, the *probes*, stand in for those of all rows of a kind.

The probes are the fastest and the slowest model, and rows that lie far apart. All rows take the grid of the most
demanding one. If the probes differ widely, the rows are split between them and probed again.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_vr._chain.rows import variables_of_paths
from gpu_vr._diagnostics.dormant_nodes import RareEvent
from gpu_vr._diagnostics.rare_events import may_have_events_beside_tails
from gpu_vr._sweeps.kinds import Kind, speeds
from gpu_vr.host.errors import ModelError, NumericalError

_PROBES = 5  # with the representative
_WIDELY = 4  # one probe's finest step over another's
_FEW_ROWS = 2 * _PROBES  # sharing a fine grid costs these less than probing again would


class Probed(NamedTuple):
    """Rows that can run together."""

    kind: Kind
    numbers: np.ndarray
    probes: list[Kind]

    @property
    def most_demanding(self) -> Kind:
        return min(self.probes, key=_finest_step)

    @property
    def obstacle(self) -> str:
        """Why the cap on steps is too low for any probe, or nothing."""
        found = (probe.survey.obstacle(probe.first, probe.max_steps) for probe in self.probes if probe.survey)
        return next(filter(None, found), "")

    def rare_events(self) -> list[RareEvent]:
        return [event for probe in self.probes for event in probe.rare_events()]


def _finest_step(probe: Kind) -> float:
    return float(probe.first.dts.min()) / 2**probe.resolved


def _coordinates(kind: Kind, numbers: np.ndarray) -> np.ndarray:
    """As (row, axis): the ranks, from 0 to 1, of each variable's value and of the model's speed, which comes last."""
    columns = [*kind.values(numbers).values(), speeds(kind.rows, numbers)]
    result = np.zeros((len(numbers), len(columns)), np.float32)
    for axis, values in enumerate(columns):
        distinct, ranks = np.unique(values, return_inverse=True)
        result[:, axis] = ranks / max(len(distinct) - 1, 1)
    return result


def _distances(points: np.ndarray, place: int) -> np.ndarray:
    gaps = np.abs(points - points[place])
    return gaps[:, :-1].sum(axis=1) / max(points.shape[1] - 1, 1) + gaps[:, -1]


def _far_apart(points: np.ndarray, first: int) -> list[int]:
    """Places among the rows, without the first."""
    places = [first]
    if points[:, -1].any():
        places = list(dict.fromkeys([first, int(points[:, -1].argmax()), int(points[:, -1].argmin())]))
    gaps = np.min([_distances(points, place) for place in places], axis=0)
    while len(places) < _PROBES and gaps.any():
        places.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, _distances(points, places[-1]))
    return places[1:]


def _code(probe: Kind, kind: Kind) -> str:
    return probe.program(kind.first, 0).program.source.code_digest


def probed(kind: Kind, row: int, numbers: np.ndarray) -> Probed | Iterator[np.ndarray]:
    """The rows, ready to run with the kind that was made for ``row``; or else the parts to split them into."""
    points = _coordinates(kind, numbers)
    first = int(np.flatnonzero(numbers == row)[0])
    probes = {first: kind}
    places = _far_apart(points, first)
    if not (kind.rows.task.variables or may_have_events_beside_tails(kind.pilot.chain.problem)):
        # The probes then only find the grid. An expansion's depends on the fastest model alone.
        has_one_model = variables_of_paths(kind.pilot.chain).isdisjoint(kind.swept) and kind.problem.terms.is_plain
        has_one_grid = has_one_model or (kind.is_exact and kind.run.dtype == "float64" and kind.survey)
        places = [] if has_one_grid else places[: 1 if kind.expansion else None]
    for place in places:
        with contextlib.suppress(ModelError, NumericalError, ValueError):  # its own paths will show that again
            probes[place] = Kind(kind.run, kind.rows, int(numbers[place]), kind.max_steps)

    # Which discontinuities a derivative must allow for is found on pilot paths, and shows only in the code.
    stands_apart = [
        bool(kind.rows.task.variables) and _code(each, kind) != _code(kind, kind) for each in probes.values()
    ]
    steps = np.array([_finest_step(probe) for probe in probes.values()])
    if not any(stands_apart) and steps.max() > _WIDELY * steps.min() and len(numbers) > _FEW_ROWS:
        stands_apart = (steps < np.sqrt(steps.max() * steps.min())).tolist()
    if any(stands_apart):
        nearest = np.argmin([_distances(points, place) for place in probes], axis=0)
        is_apart = np.array(stands_apart)[nearest]
        return iter([numbers[is_apart], numbers[~is_apart]])
    for probe in probes.values():
        kind.in_dtype_of(probe)
    return Probed(kind, numbers, list(probes.values()))
