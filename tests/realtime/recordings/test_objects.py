import numpy as np
import pynapple as nap
import pytest
from spikeinterface.core import NumpyRecording, NumpySorting

from placeloop import api


def test_pynapple_objects_keep_their_times_labels_and_epochs():
    epochs = nap.IntervalSet([0, 6], [4, 10])
    trains = {3: nap.Ts(np.array([1.0, 7.0])), 8: nap.Ts(np.array([2.0, 3.0]))}
    cells = nap.TsGroup(trains, time_support=epochs, metadata={"group": [5, 2]})
    position = nap.TsdFrame(np.arange(3.0), np.arange(9).reshape(3, 3), columns=["z", "Y", "X"])
    times = np.r_[np.arange(100), np.arange(150, 200)] / 100 + 1
    signal = nap.Tsd(times, np.arange(150.0))
    recording = api.recording(spikes=cells, position=position, signal=signal, signal_gain=2)
    spikes = recording.spikes
    assert spikes.units.tolist() == [3, 8, 8, 3] and spikes.groups.tolist() == [5, 2, 2, 5]
    assert recording.position[0].tolist() == [2, 1]
    np.testing.assert_allclose(
        [(each.time, each.end) for each in recording.gaps], [(2, 2.5), (4, 6)]
    )
    assert recording.signal.block(150, 151).data.tolist() == [[200]]
    assert "4 spikes" in repr(recording) and "2 gap" in repr(recording)


def test_a_sorting_takes_the_clock_of_its_signal_which_is_scaled():
    signal = NumpyRecording([np.full((3000, 2), 10, np.int16)], 1000.0, t_starts=[50.0])
    signal.set_channel_gains([0.5, 2])
    signal.set_channel_offsets([0, -1])
    sorting = NumpySorting.from_unit_dict([{"b": np.array([100]), "a": np.array([2000])}], 1000.0)
    sorting.set_property("group", [4, 1])
    recording = api.recording(spikes=sorting, signal=signal)
    spikes, block = recording.spikes, recording.signal.block(5, 6)
    assert spikes.times.tolist() == [50.1, 52] and spikes.groups.tolist() == [4, 1]
    assert spikes.units.tolist() == [0, 1] and "have names" in recording.notes[0]
    assert block.time == 50.005 and block.data.tolist() == [[5], [19]]
    assert api.recording(spikes=sorting).spikes.times.tolist() == [0.1, 2]


def test_what_cannot_be_placed_is_refused():
    halves = NumpySorting.from_unit_dict([{1: np.array([5])}] * 2, 1000.0)
    for given, message in [
        ({"spikes": halves}, "2 segments"),
        ({"spikes": [[0.1]]}, "TsGroup"),
        ({"spikes": halves, "spike_times": [1]}, "either"),
    ]:
        with pytest.raises(api.InputError, match=message):
            api.recording(**given)


def test_clocks_that_do_not_overlap_and_things_that_are_no_recording_are_named():
    apart = api.recording(spike_times=[0.1, 9.0], position_times=[5000, 5001], position=[0, 9])
    with pytest.raises(api.InputError, match=r"from 5000\.0 to 5001\.0 s, but .* 0\.1 to 9\.0 s"):
        api.train(apart, "mua")
    with pytest.raises(api.InputError, match="a list is no recording"):
        api.evaluate([0.1], "mua")
