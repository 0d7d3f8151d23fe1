"""The law that a histogram stands for, and its figures.

A bin whose values are all one number is an atom. Any other has a linear density with the bin's own count and mean, so
the distribution function is off only by the cube of a bin's width. Each figure is worked out for each group of paths
too. The groups are independent, so their spread gives its sampling error.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_vr._floats import finite_or_zero
from gpu_vr.host.histograms import Histograms
from gpu_vr.kernels.interface import GROUPS, PLACE_BITS

_WIDE_GAP = 8  # times the mean gap between a bin's values: the law does not reach across it to the bin's edge
_CLEAR_JUMP = 4  # standard errors, of a density at an edge
_UNSEEN_PATHS = 1.5  # as a variance: all groups may have one count by chance
_UNSEEN_IN_A_BIN = 1 / 12  # the same where the groups' means count too: that of rounding to whole paths
_STANDARD_ERRORS = 2  # of the distribution function, over which a quantile's slope is taken
_SKEW_OF_A_TAIL = 0.25  # of what the farthest path adds to a mean, for the longer tail that most samples lack


class Figure(NamedTuple):
    """Each is (column, point), with the groups last."""

    by_group: np.ndarray
    unseen: np.ndarray  # the variance that the groups do not show
    binning: np.ndarray  # the error from not knowing the values within a bin

    @property
    def value(self) -> np.ndarray:
        return self.by_group.mean(axis=-1)

    @property
    def variance(self) -> np.ndarray:
        return variance_of_mean(self.by_group) + self.unseen


def variance_of_mean(by_group: np.ndarray) -> np.ndarray:
    return by_group.var(axis=-1, ddof=1) / GROUPS


def _at(by_bin: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """From (column, bin, ...) to (column, point, ...)."""
    return by_bin[np.arange(len(bins))[:, None], bins]


def _last_at_most(increasing: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each column's points, the last of its bins that starts at or below them, or else the first."""
    found = np.zeros(points.shape, int)
    last = increasing.shape[1] - 1
    for bit in reversed(range(last.bit_length())):
        further = np.minimum(found + (1 << bit), last)
        found = np.where(_at(increasing, further) <= points, further, found)
    return found


def _sums_before(by_bin: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros_like(by_bin[:, :1]), by_bin[:, :-1].cumsum(axis=1)], axis=1)


def _sums_after(by_bin: np.ndarray) -> np.ndarray:
    return _sums_before(by_bin[:, ::-1])[:, ::-1]


class Law:
    """For histograms as (column, bin), whose arithmetic ignores NumPy's warnings.

    Values of a column that differ by less than its relative ``rounding`` count as one. ``beyond`` is what values below
    the least and above the greatest seen may add to its mean.
    """

    def __init__(self, histograms: Histograms, rounding: np.ndarray, beyond: np.ndarray | None = None) -> None:
        self.rounding = rounding[:, None]
        self.beyond = np.zeros((len(rounding), 2)) if beyond is None else beyond
        self.paths = histograms.paths[:, None]
        self.grain = histograms.grain[:, None]
        self.edges = histograms.edges[:, :-1]
        upper_edges = histograms.edges[:, 1:]
        counts = histograms.counts[:, :-1]
        self.counts = counts.sum(axis=-1)
        is_used = self.counts > 0
        lows = np.where(is_used, histograms.lows[:, :-1], self.edges)
        highs = np.where(is_used, histograms.highs[:, :-1], self.edges)
        self.least = np.where(is_used, lows, np.inf).min(axis=1, keepdims=True)
        self.greatest = np.where(is_used, highs, -np.inf).max(axis=1, keepdims=True)

        # Each bin's support: the values' own range, or as far as the edge where they come near it.
        near = _WIDE_GAP * (highs - lows) / np.maximum(self.counts - 1, 1)
        self.joins_below = (highs > lows) & (lows - self.edges <= near) & (lows > self.least)
        self.joins_above = (highs > lows) & (upper_edges - highs <= near) & (highs < self.greatest)
        self.stands_alone = ~(self.joins_below | self.joins_above)
        self.is_atom = self.stands_alone & (highs - lows <= self.rounding * np.abs(lows))
        self.starts = np.where(self.joins_below, self.edges, lows)
        self.widths = np.where(self.is_atom, 0, np.where(self.joins_above, upper_edges, highs) - self.starts)

        # By group: each bin's chance, and the mean over all paths of how far past its middle they lie, in its widths.
        self.chances = counts * (GROUPS / self.paths)[..., None]
        places = histograms.places[:, :-1] * (GROUPS / 2**PLACE_BITS / self.paths)[..., None]
        scale = finite_or_zero((upper_edges - self.edges) / self.widths)
        middle = finite_or_zero((self.starts - self.edges) / self.widths + 0.5)
        self.leans = places * scale[..., None] - self.chances * middle[..., None]
        self.chance = self.counts / self.paths
        self.lean = finite_or_zero(self.leans.mean(axis=-1) / self.chance)
        self.allowed_lean = np.clip(self.lean, -1 / 6, 1 / 6)  # a linear density with more would turn negative

    @cached_property
    def chance_before(self) -> np.ndarray:
        return _sums_before(self.counts) / self.paths

    @cached_property
    def binning_errors(self) -> np.ndarray:
        """Of the distribution function in each bin. A density that is not linear there does not meet the next one."""
        at_top = finite_or_zero((self.chances + 6 * self.leans) / self.widths[..., None])
        at_bottom = finite_or_zero((self.chances - 6 * self.leans) / self.widths[..., None])
        jumps = at_bottom[:, 1:] - at_top[:, :-1]
        clear_jumps = np.maximum(np.abs(jumps.mean(axis=-1)) - _CLEAR_JUMP * np.sqrt(variance_of_mean(jumps)), 0)
        clear_jumps = np.pad(
            np.where(self.joins_above[:, :-1] & self.joins_below[:, 1:], clear_jumps, 0), [(0, 0), (1, 1)]
        )
        errors = 0.5 * self.widths * np.maximum(clear_jumps[:, :-1], clear_jumps[:, 1:])
        errors += 1.5 * self.chance * np.abs(self.lean - self.allowed_lean)
        errors = np.maximum(errors, np.where(self.is_atom, 0, self.grain))
        return np.where(self.stands_alone & ~self.is_atom, self.chance / 2, np.minimum(errors, self.chance / 2))

    def _place(self, levels: np.ndarray, is_open: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The bin of each level, and how far through its support that lies. With ``is_open``, an atom lies above it."""
        bins = _last_at_most(self.edges, levels)
        starts = _at(self.starts, bins)
        slack = self.rounding * np.abs(starts)
        has_passed = levels > starts + slack if is_open else levels >= starts - slack
        return bins, np.where(
            _at(self.is_atom, bins), has_passed, np.clip((levels - starts) / _at(self.widths, bins), 0, 1)
        )

    def cdf(self, levels: np.ndarray, is_open: bool = False) -> Figure:
        """The chance of a value at most each level, or with ``is_open``, below it."""
        bins, u = self._place(levels, is_open)
        bend = 6 * u * (1 - u) * np.nan_to_num(_at(self.allowed_lean / self.lean, bins), nan=1)
        by_group = _at(self._chances_before, bins) + u[..., None] * _at(self.chances, bins)
        by_group -= bend[..., None] * _at(self.leans, bins)
        is_inside = (u > 0) & (u < 1)
        is_in_support = (levels >= _at(self.starts, bins)) & (levels <= _at(self.starts + self.widths, bins))
        unseen = np.where(is_inside, _UNSEEN_IN_A_BIN, _UNSEEN_PATHS) / self.paths / self.paths
        return Figure(by_group, unseen, np.where(is_in_support, _at(self.binning_errors, bins), 0))

    @cached_property
    def _chances_before(self) -> np.ndarray:
        counts = np.rint(self.chances * (self.paths / GROUPS)[..., None])  # these add up exactly
        return _sums_before(counts) / (self.paths / GROUPS)[..., None]

    def between(self, edges: np.ndarray) -> Figure:
        """The chance from each edge up to the next. The last edge itself counts too, as in ``np.histogram``."""
        parts = zip(self.cdf(edges[:, :-1], is_open=True), self.cdf(edges[:, -1:]), strict=True)
        by_group, unseen, binning = (np.concatenate(pair, axis=1) for pair in parts)
        return Figure(np.diff(by_group, axis=1), unseen[:, 1:], np.hypot(binning[:, 1:], binning[:, :-1]))

    def inverse(self, chances: np.ndarray) -> np.ndarray:
        """The least levels at which the distribution function reaches them."""
        bins = _last_at_most(self.chance_before, np.nextafter(np.minimum(chances, 1), 0))
        share = np.clip((chances - _at(self.chance_before, bins)) / _at(self.chance, bins), 0, 1)
        bend = 6 * _at(self.allowed_lean, bins)
        u = finite_or_zero(2 * share / (1 - bend + np.sqrt((1 - bend) ** 2 + 4 * bend * share)))
        return np.clip(_at(self.starts, bins) + u * _at(self.widths, bins), self.least, self.greatest)

    def reach(self, chances: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """How far the quantiles move at most, if the distribution function is off by the margin."""
        levels = self.inverse(chances)
        return np.maximum(self.inverse(chances + margin) - levels, levels - self.inverse(chances - margin))

    def quantile(self, chances: np.ndarray) -> Figure:
        """Its error is the distribution function's, carried over by Woodruff's method.

        That is infinite where so few paths lie beyond it that the band reaches 0 or 1, unless an atom lies there.
        """
        levels = self.inverse(chances)
        there = self.cdf(levels)
        just_below = self.cdf(levels, is_open=True)
        margin = _STANDARD_ERRORS * np.sqrt(np.maximum(there.variance, just_below.variance) + there.binning**2)
        slope = self.reach(chances, margin) / margin
        is_unbounded = (np.minimum(chances, 1 - chances) < margin) & (there.value - just_below.value < margin)
        noisier = np.where((there.variance >= just_below.variance)[..., None], there.by_group, just_below.by_group)
        by_group = levels[..., None] - slope[..., None] * (noisier - noisier.mean(axis=-1, keepdims=True))
        return Figure(by_group, np.where(is_unbounded, np.inf, slope**2 * there.unseen), slope * there.binning)

    def _sums_from(self, origin: np.ndarray) -> np.ndarray:
        """By bin and group: the mean over all paths of their values in that bin, less the origin."""
        middles = self.starts + self.widths / 2 - origin
        return self.chances * middles[..., None] + self.leans * self.widths[..., None]

    def _excess(self, levels: np.ndarray, sign: int) -> np.ndarray:
        """By group: E (V − level)⁺, or with a negative sign E (level − V)⁺."""
        bins, u = self._place(levels)
        end = self.greatest if sign > 0 else self.least
        further = _sums_after if sign > 0 else _sums_before
        whole_bins = _at(further(self._sums_from(end)), bins) + (end - levels)[..., None] * _at(
            further(self.chances), bins
        )
        rest = (1 - u if sign > 0 else u)[..., None]
        own_bin = rest * rest * (_at(self.chances, bins) / 2 + sign * _at(self.leans, bins) * (3 - 2 * rest))
        return sign * whole_bins + _at(self.widths, bins)[..., None] * own_bin

    def _outliers(self) -> tuple[np.ndarray, np.ndarray]:
        """How far the least and the greatest value lie beyond where a group's own usually do."""
        usual = self.inverse(np.hstack([GROUPS / self.paths, 1 - GROUPS / self.paths]).clip(0, 1))
        return usual[:, :1] - self.least, self.greatest - usual[:, 1:]

    @cached_property
    def _unseen_in_tails(self) -> np.ndarray:
        """As (column, lower and upper): a standard error for the mean, from what lies beyond the sample."""
        return np.hypot(_SKEW_OF_A_TAIL * np.hstack(self._outliers()) / self.paths, self.beyond)

    def tail_mean(self, chances: np.ndarray, is_upper: bool) -> Figure:
        """The mean of the quantiles beyond that one, by Rockafellar and Uryasev's formula. It splits an atom there."""
        levels = self.inverse(chances)
        sign = 1 if is_upper else -1
        share = 1 - chances if is_upper else chances
        by_group = levels[..., None] + sign * self._excess(levels, sign) / share[..., None]
        unseen = (self._unseen_in_tails[:, [int(is_upper)]] / share) ** 2
        unseen += _UNSEEN_PATHS * ((by_group.mean(axis=-1) - levels) / self.paths / share) ** 2 * self._is_lumpy
        bins, _ = self._place(levels)
        is_unbounded = np.isinf(self.quantile(chances).unseen)
        binning = _at(self.binning_errors * self.widths, bins) / share
        return Figure(by_group, np.where(is_unbounded, np.inf, unseen), binning)

    @cached_property
    def _is_lumpy(self) -> np.ndarray:
        """Flags for the laws that are nearly all atoms. With Sobol points, all groups may then agree by chance."""
        return (self.chance * self.is_atom).sum(axis=1, keepdims=True) > 1 - GROUPS / self.paths

    @cached_property
    def _centre(self) -> np.ndarray:
        return self.inverse(np.full(self.paths.shape, 0.5))

    def mean(self) -> Figure:
        by_group = self._centre[..., None] + self._sums_from(self._centre).sum(axis=1, keepdims=True)
        unseen = (self._unseen_in_tails**2).sum(axis=1, keepdims=True)
        unseen += _UNSEEN_PATHS * ((self.greatest - self.least) / self.paths) ** 2 * self._is_lumpy
        return Figure(by_group, unseen, np.zeros_like(unseen))

    def std(self) -> Figure:
        mean = self.mean().value
        departures = self.starts + self.widths * (0.5 + self.lean) - mean
        within = self.widths**2 * np.maximum(1 / 12 - self.lean**2, 0)
        off_their_mean = (self.leans - self.chances * self.lean[..., None]) * self.widths[..., None]
        squares = self.chances * (departures**2 + within)[..., None] + 2 * departures[..., None] * off_their_mean
        variances = squares.sum(axis=1, keepdims=True)
        std = np.sqrt(np.maximum(variances.mean(axis=-1), 0))
        slope = finite_or_zero(0.5 / std)
        farthest = np.hstack([mean - self.least, self.greatest - mean])
        unseen = ((2 * farthest * self._unseen_in_tails) ** 2).sum(axis=1, keepdims=True)
        unseen += _UNSEEN_PATHS * ((farthest**2).max(axis=1, keepdims=True) / self.paths) ** 2 * self._is_lumpy
        binning = (self.binning_errors * self.widths**2).sum(axis=1, keepdims=True)
        by_group = std[..., None] + slope[..., None] * (variances - variances.mean(axis=-1, keepdims=True))
        return Figure(by_group, slope**2 * unseen, slope * binning)

    def share_of_farthest_path(self, power: int, side: int) -> np.ndarray:
        """In the mean of |V − median| to that power, above the median or below it, or for side 0 on both.

        If that mean is infinite, the share stays large however many paths there are.
        """
        departures = np.where(self.counts > 0, self.starts + self.widths / 2 - self._centre, 0)
        distances = np.maximum(side * departures, 0) if side else np.abs(departures)
        relative = distances / distances.max(axis=1, keepdims=True)
        return finite_or_zero(1 / (self.counts * relative**power).sum(axis=1, keepdims=True))
