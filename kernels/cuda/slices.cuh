// Which rows a task takes. Rows fall into groups, and a task is one of a group's equal slices.
//
//   offsets       group g has rows offsets[g] * unit up to offsets[g + 1] * unit; if null, each has `unit` rows
//   first_slices  group g has tasks first_slices[g] up to first_slices[g + 1]; if null, each has `parts`
//
// The host does not know how many slices uneven groups need, so it launches the most that they can. Spare tasks get
// no group.

struct Slice { i64 group, start, stop; };

DEVICE Slice slice_of(i64 task, const i64* offsets, const i64* first_slices, i64 groups, i64 unit, i64 parts) {
    i64 group = task / parts, part = task % parts;
    if (first_slices) {
        if (task >= first_slices[groups]) return {-1, 0, 0};
        group = 0;
        for (i64 after = groups; after - group > 1;) {
            const i64 middle = (group + after) / 2;
            if (first_slices[middle] <= task) group = middle;
            else after = middle;
        }
        part = task - first_slices[group], parts = first_slices[group + 1] - first_slices[group];
    }
    const i64 first = (offsets ? offsets[group] : group) * unit;
    const i64 size = (offsets ? offsets[group + 1] - offsets[group] : 1) * unit;
    return {group, first + size * part / parts, first + size * (part + 1) / parts};
}
