"""Finds the requests that lie in two files, as when a folder has a log both packed and unpacked.

Two servers may each log a like request in the same second, so one like row proves nothing. Files
overlap if, over the time that both cover, nearly all the rows of one are in the other too.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np
from numpy.typing import NDArray

from slotwise.model import Floats, Ints

_NEARLY_ALL = 0.9


def repeats(
    sizes: Sequence[int], times: Floats, durations: Floats, others: Sequence[NDArray[np.generic]]
) -> NDArray[np.bool_]:
    """Marks the rows that an earlier file has too. The columns hold file after file, of `sizes`."""
    repeated = np.zeros(len(times), bool)
    files = [np.arange(begin, end) for begin, end in pairwise(np.cumsum([0, *sizes]))]
    spans = [(rows, times[rows].min(), times[rows].max()) for rows in files]
    columns = (times, np.nan_to_num(durations, nan=-1.0), *others)

    def fingerprints(rows: Ints) -> list[int]:
        return list(map(hash, zip(*(column[rows].tolist() for column in columns), strict=True)))

    for (earlier, first, last), (later, later_first, later_last) in combinations(spans, 2):
        begin, end = max(first, later_first), min(last, later_last)
        if begin > end:
            continue
        old, new = (
            rows[(begin <= times[rows]) & (times[rows] <= end)] for rows in (earlier, later)
        )
        unmatched, shared = Counter(fingerprints(old)), []
        for row, fingerprint in zip(new.tolist(), fingerprints(new), strict=True):
            if unmatched[fingerprint] > 0:
                unmatched[fingerprint] -= 1
                shared.append(row)
        # Files that were rotated meet within one second. Only a duration can show a repeat there.
        are_alike = len(earlier) == len(later) == len(shared)
        is_telling = begin < end or are_alike or (durations[shared] % 1 > 0).all()
        if is_telling and len(shared) >= _NEARLY_ALL * min(len(old), len(new)):
            repeated[shared] = True
    return repeated
