import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from placeloop.core.intervals import Intervals

SPAN = st.tuples(st.integers(0, 40), st.integers(0, 6))


@given(st.lists(SPAN, max_size=8), SPAN)
def test_intervals_agree_with_a_table_of_what_is_covered(spans, asked):
    intervals, covered, (start, length) = Intervals(), np.zeros(50, bool), asked
    for first, count in spans:
        intervals.add(first, first + count)
        covered[first : first + count] = True
    times = np.arange(start, start + length)
    assert intervals.overlap(start, start + length) == covered[times].sum()
    assert intervals.touches(start) == any(at <= start <= at + count for at, count in spans)
    np.testing.assert_array_equal(intervals.excludes(times + 0.0), ~covered[times])
