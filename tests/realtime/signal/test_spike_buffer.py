import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from placeloop.core.messages import Spikes
from placeloop.signal.spike_buffer import SpikeBuffer

BATCHES = st.lists(st.tuples(st.integers(0, 700), st.integers(1, 4), st.booleans()), max_size=8)


@given(BATCHES)
def test_it_holds_what_sorting_all_the_usable_spikes_gives(batches):
    random, buffer, kept = np.random.default_rng(0), SpikeBuffer(0.1), []
    for now, (count, size, forgets) in enumerate(batches):
        times = now + random.integers(-2, 30, count) / 10
        columns = random.integers(3, size=count), random.random((count, size))
        spikes = Spikes.of(times, *columns, random.integers(9, size=count), random.random(count))
        kept.append(spikes[(times >= now) & (spikes.widths >= 0.1)])
        np.testing.assert_array_equal(buffer.add(spikes, now).marks, kept[-1].marks)
        if forgets:
            buffer.forget(now - 1.0)
    held, expected = buffer.in_order(), Spikes.join(kept).in_order().between(buffer.horizon, 99)
    for name in ("times", "groups", "units", "widths"):
        np.testing.assert_array_equal(getattr(held, name), getattr(expected, name))
    np.testing.assert_array_equal(np.nansum(held.marks, 1), np.nansum(expected.marks, 1))
