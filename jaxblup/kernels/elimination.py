"""The scalar loops of the sparse factorisation, compiled by numba.

A symmetric matrix is held as `(starts, rows, values, tail)`. The leading columns are
compressed, each with its diagonal first and its rows in order. The trailing block is the upper
triangle of the dense `tail`.
"""

import numpy as np

from jaxblup.arrays import HostIndex, HostMatrix, HostVector
from jaxblup.kernels.native import kernel

Rows = tuple[HostIndex, HostIndex, HostVector]  # compressed: starts, columns and values


@kernel()
def column_counts(
    starts: HostIndex, columns: HostIndex, most: float
) -> tuple[HostIndex, HostIndex]:
    """For a symmetric pattern: the entries of each column of its factor, and the largest such
    count in each column's subtree of the elimination tree. It stops once they pass `most`."""
    size = len(starts) - 1
    parent, seen = np.full(size, -1), np.full(size, -1)
    counts, total = np.ones(size, np.int64), 0
    for i in range(size):
        seen[i] = i
        for j in columns[starts[i] : starts[i + 1]]:
            while j < i and seen[j] != i:
                seen[j] = i
                counts[j] += 1
                total += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if total > most:
            break
    peak = counts.copy()
    for j in range(size):
        if parent[j] >= 0:
            peak[parent[j]] = max(peak[parent[j]], peak[j])
    return counts, peak


@kernel()
def factor_rows(starts: HostIndex, columns: HostIndex, factor_starts: HostIndex) -> HostIndex:
    """The rows of the factor's leading columns."""
    lead, rows = len(factor_starts) - 1, np.empty(factor_starts[-1], np.int32)
    seen, end = np.full(lead, -1), factor_starts[:-1].copy()
    for i in range(len(starts) - 1):
        if i < lead:
            rows[end[i]] = i
            end[i] += 1
        for j in columns[starts[i] : starts[i + 1]]:
            while j < min(i, lead) and seen[j] != i:
                seen[j] = i
                rows[end[j]] = i
                end[j] += 1
                j = rows[factor_starts[j] + 1]
    return rows


@kernel(inline="always")
def _place(starts: HostIndex, rows: HostIndex, size: int, i: int, j: int) -> int:
    lead, low, high = len(starts) - 1, min(i, j), max(i, j)
    if low >= lead:
        return starts[-1] + (low - lead) * (size - lead) + high - lead
    first, last = starts[low], starts[low + 1] - 1
    if first + high - low <= last and rows[first + high - low] == high:  # as within a full block
        return first + high - low
    while first < last:
        middle = (first + last) // 2
        if rows[middle] < high:
            first = middle + 1
        else:
            last = middle
    return first if rows[first] == high else -1


@kernel()
def locate(starts: HostIndex, rows: HostIndex, size: int, i: HostIndex, j: HostIndex) -> HostIndex:
    """Where each entry (i, j) lies, in the values followed by the flattened tail; -1 if nowhere."""
    places = np.empty(len(i), np.int64)
    for k in range(len(i)):
        places[k] = _place(starts, rows, size, i[k], j[k])
    return places


@kernel()
def forms(
    starts: HostIndex, rows: HostIndex, size: int, values: HostVector, left: Rows, right: Rows
) -> HostVector:
    """The diagonal of left · matrix · right'; NaN where it needs an entry that is nowhere."""
    (left_starts, i, x), (right_starts, j, y) = left, right
    sums = np.zeros(len(left_starts) - 1)
    for row in range(len(sums)):
        for a in range(left_starts[row], left_starts[row + 1]):
            for b in range(right_starts[row], right_starts[row + 1]):
                place = _place(starts, rows, size, i[a], j[b])
                sums[row] += x[a] * y[b] * values[place] if place >= 0 else np.nan
    return sums


@kernel(fastmath=True, error_model="numpy")
def eliminate(starts: HostIndex, rows: HostIndex, values: HostVector, tail: HostMatrix) -> None:
    """L D L' of the leading columns, in place, leaving their Schur complement in the tail."""
    lead = len(starts) - 1
    for j in range(lead):
        pivot, end = values[starts[j]], starts[j + 1]
        for a in range(starts[j] + 1, end):
            target, factor = rows[a], values[a] / pivot
            if target >= lead:
                row = tail[target - lead]
                for b in range(a, end):
                    row[np.uint32(rows[b] - lead)] -= factor * values[b]
            else:
                at = starts[target]
                for b in range(a, end):
                    while rows[at] != rows[b]:
                        at += 1
                    values[at] -= factor * values[b]
            values[a] = factor


@kernel(fastmath=True)
def select_inverse(
    starts: HostIndex, rows: HostIndex, values: HostVector, tail: HostMatrix
) -> None:
    """Takahashi's recurrence: with the tail's inverse given, the leading columns' in place."""
    lead, work = len(starts) - 1, np.zeros(len(starts) + len(tail))
    for j in range(lead - 1, -1, -1):
        first, end = starts[j], starts[j + 1]
        below, factor, z = rows[first + 1 : end], values[first + 1 : end], work[: end - first - 1]
        z[:] = 0.0
        for a in range(len(below)):
            target = below[a]
            if target >= lead:
                row = tail[target - lead]
                total = row[target - lead] * factor[a]
                for b in range(a + 1, len(below)):
                    entry = row[np.uint32(below[b] - lead)]
                    total += entry * factor[b]
                    z[b] -= entry * factor[a]
            else:
                at = starts[target]
                total = values[at] * factor[a]
                for b in range(a + 1, len(below)):
                    while rows[at] != below[b]:
                        at += 1
                    total += values[at] * factor[b]
                    z[b] -= values[at] * factor[a]
            z[a] -= total
        values[first] = 1 / values[first]
        for a in range(len(below)):
            values[first] -= factor[a] * z[a]
            factor[a] = z[a]


@kernel(fastmath=True)
def substitute(
    starts: HostIndex, rows: HostIndex, values: HostVector, x: HostMatrix, back: bool
) -> None:
    """x ← D⁻¹ L⁻¹ x, or L⁻ᵀ x, over the leading columns."""
    lead = len(starts) - 1
    for turn in range(lead):
        j = lead - 1 - turn if back else turn
        for a in range(starts[j] + 1, starts[j + 1]):
            source, target = (np.int64(rows[a]), j) if back else (j, np.int64(rows[a]))
            for c in range(x.shape[1]):
                x[target, c] -= values[a] * x[source, c]
        if not back:
            for c in range(x.shape[1]):
                x[j, c] /= values[starts[j]]


@kernel()
def depths(starts: HostIndex, rows: HostIndex) -> HostIndex:
    """How far each leading column lies below the tail, or its root, in the elimination tree."""
    lead = len(starts) - 1
    depth = np.zeros(lead, np.int64)
    for j in range(lead - 1, -1, -1):
        if starts[j] + 1 < starts[j + 1] and rows[starts[j] + 1] < lead:
            depth[j] = depth[rows[starts[j] + 1]] + 1
    return depth
