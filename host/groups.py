"""The groups that a regression's rows fall into, and their slices. ``cuda/slices.cuh`` has the kernels' view."""

from dataclasses import dataclass, replace

import numpy as np

from gpu_vr.host.device import Array, Device
from gpu_vr.kernels.signatures import ScanCounts, SliceGroups, SortRows

_RUN_ROWS = 128  # at least, that one thread sorts; a run also has as many rows as there are groups to count
_SORT_COST = 2  # modelled nanoseconds for a row
_SCAN_COST = 1  # modelled nanoseconds for a count


@dataclass(frozen=True)
class Groups:
    """``count`` groups of ``unit`` rows each, or else of rows ``offsets[g] * unit`` to ``offsets[g + 1] * unit``.

    Those are read through ``order``, if there is one. Uneven groups stay on the device, so the host knows only bounds:
    ``rows`` in all, and ``longest`` in one group.
    """

    count: int
    unit: int
    rows: int
    longest: int
    order: Array = None
    offsets: Array = None
    # How the groups are cut: into `parts` slices each, or else at `first_slices`. There are at most `slices` in all.
    parts: int = 1
    first_slices: Array = None
    slices: int = 0

    @classmethod
    def even(cls, count: int, rows: int) -> "Groups":
        """``count`` groups that have ``rows`` adjacent rows each."""
        return cls(count, rows, count * rows, rows)

    @classmethod
    def by_label(cls, device: Device, labels: Array, count: int, sizes: Array) -> "Groups":
        """Group the rows by their labels, with a counting sort. Each group's row count is added to ``sizes``."""
        rows = len(labels)
        xp = device.xp
        if count == 1:
            return cls.even(1, rows)
        runs = max(1, rows // max(_RUN_ROWS, count))
        counts = xp.zeros(count * runs, np.int64)
        order = xp.empty(rows, np.int64)
        offsets = xp.empty(count + 1, np.int64)
        counting = SortRows(labels=labels, rows=rows, runs=runs, counts=counts, order=None)
        scanning = ScanCounts(counts=counts, groups=count, runs=runs, offsets=offsets, sizes=sizes)
        device.launch(counting, labels.dtype, runs, _SORT_COST * rows / runs)
        device.launch(scanning, labels.dtype, 1, _SCAN_COST * count * runs)
        device.launch(counting._replace(order=order), labels.dtype, runs, _SORT_COST * rows / runs)
        known = device.peek(offsets)
        longest = rows if known is None else int(np.diff(known).max())
        return cls(count, 1, rows, longest, order, offsets)

    def sliced(self, device: Device, dtype: str, slice_rows: int) -> "Groups":
        """The groups, cut into slices of fewer than twice ``slice_rows``. The cuts do not depend on threads."""
        parts = max(1, self.longest // slice_rows)
        if self.offsets is None or parts == 1:
            return replace(self, parts=parts, slices=self.count * parts)
        first_slices = device.xp.empty(self.count + 1, np.int64)
        arguments = SliceGroups(
            offsets=self.offsets, groups=self.count, unit=self.unit, slice_rows=slice_rows, first_slices=first_slices
        )
        device.launch(arguments, dtype, 1, _SCAN_COST * self.count)
        return replace(self, parts=parts, first_slices=first_slices, slices=self.count + self.rows // slice_rows)

    def of_factors(self, features: int) -> "Groups":
        """The groups that the slices' factors fall into."""
        if self.first_slices is None:
            return Groups.even(self.count, self.parts * features)
        return Groups(self.count, features, self.slices * features, self.parts * features, offsets=self.first_slices)
