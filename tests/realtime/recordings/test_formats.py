"""Every format against its own library, its real sample, or a file written to its specification."""

import json
import shutil
import zipfile
from datetime import UTC, datetime

import h5py
import numpy as np
import pynwb
import pytest
from open_ephys.analysis import Session

from placeloop.core.errors import InputError
from placeloop.core.messages import Gap, Ttl
from placeloop.recordings.opening import open_recording
from tests.helpers import cli, cli_json, of_type
from tests.open_ephys_files import write_binary

COUNTS = ("channels", "samples", "spikes", "ttl_edges", "positions")


@pytest.mark.parametrize(
    ("folder", "options", "counts", "remark"),
    [
        ("gui-0.4.4", (), (32, 100, 0, 6390, 26_943), "--pixels-per-cm"),
        ("gui-0.5.3", ("--stream", "106"), (0, 0, 596, 34, 0), "continuous.dat is missing"),
        ("gui-0.6.7/binary/Record Node 105/experiment1", (), (0, 0, 1379, 128, 0), "missing"),
        ("gui-1.0.1/crashed-recording", (), (16, 36_864, 0, 0, 0), "816 spikes have waveforms"),
    ],
)
def test_binary_of_every_version(data, folder, options, counts, remark):
    facts = cli_json("info", data / "open-ephys" / folder, *options)
    assert tuple(facts[key] for key in COUNTS) == counts
    assert remark in " ".join(facts["notes"])


def test_several_streams_are_listed(data):
    result = cli("info", data / "open-ephys/gui-0.5.3")
    assert result.code == 2 and "--stream" in result.err and "File_Reader-114.0" in result.err


@pytest.mark.parametrize(
    "folder", ["gui-0.6.7/legacy/Record Node 105", "gui-1.0.1/zmq-1.0/recording/Record Node 104"]
)
def test_open_ephys_reads_as_in_its_own_library(data, folder):
    path = data / "open-ephys" / folder
    own, theirs = open_recording(path), Session(str(path)).recordings[0]
    stream, rate = theirs.continuous[0], own.signal.rate
    np.testing.assert_allclose(
        own.signal.block(1000, 3000).data.T, stream.get_samples(1000, 3000), 1e-6
    )
    assert round(own.signal.start * rate) == stream.sample_numbers[0]
    numbers = np.sort(np.concatenate([each.sample_numbers for each in theirs.spikes]))
    # For the legacy format, the library gives each file's first spike twice, and not its last.
    assert (
        len(own.spikes) == len(numbers) and np.isin(numbers, np.rint(own.spikes.times * rate)).all()
    )
    edges = sorted((round(each.time * rate), each.line, each.high) for each in own.changes)
    assert edges == sorted(
        theirs.events[["sample_number", "line", "state"]].itertuples(index=False, name=None)
    )
    row, at = -99, own.signal.index(own.spikes.times[-99])
    assert np.abs(own.signal.block(at, at + 1).data + own.spikes.marks[row].max()).min() < 0.2


def test_gaps_and_loops_keep_samples_and_edges_on_time(tmp_path):
    numbers = np.r_[1000:2000, 2500:3000, 100:600]
    folder = write_binary(tmp_path / "Mäuse é", numbers, edges=[(1500, 1), (2600, -1), (200, 1)])
    recording = open_recording(folder / "continuous/Board-100.data/continuous.dat")
    assert of_type(Gap, recording.changes) == [Gap(2.0, 2.5, "samples skipped")]
    assert [edge.time for edge in of_type(Ttl, recording.changes)] == [1.5, 2.6, 3.1]
    assert (recording.counts()["channels"], recording.counts()["samples"]) == (1, 2000)
    values = recording.signal.block(0, 2500).data[0] * 2
    np.testing.assert_array_equal(values, np.r_[0:1000, [np.nan] * 500, 1000:2000])


def test_axona_matches_its_published_conversion(data):
    own, other = (
        open_recording(data / name)
        for name in ("axona/r1838/83812141.pos", "recordings/tetrodes-r1838.npz")
    )
    np.testing.assert_allclose(own.spikes.times, other.spikes.times)
    np.testing.assert_allclose(own.spikes.marks, other.spikes.marks, 1e-6)
    np.testing.assert_array_equal(own.spikes.units < 0, other.spikes.units < 0)
    np.testing.assert_array_equal(own.signal.samples[:], other.signal.samples[:])
    assert (
        np.nanmedian(np.linalg.norm(own.position - other.position, axis=1)) < 6
    )  # between the LEDs


def test_axona_raw_data_of_scattered_tetrodes(tmp_path):
    settings = ["trial_date Monday, 4 May 2020", "trial_time 10:00:00", "rawRate 48000"]
    settings += ["ADC_fullscale_mv 1500", *(f"gain_ch_{n} {1000 + 100 * n}" for n in range(64))]
    settings += [f"collectMask_{n} {int(n in (2, 4))}" for n in range(1, 17)]
    (tmp_path / "r.set").write_text("\r\n".join([*settings, ""]))
    # A packet has three samples of 64 slots. Channel 4 lies in slot 36, and channel 12 in slot 4.
    slots = np.arange(30)[:, None] * 100 + np.arange(64)
    packets = np.pad(slots.reshape(10, 192), [(0, 0), (16, 8)])
    packets.astype("<i2").tofile(tmp_path / "r.bin")
    signal, channels = open_recording(tmp_path / "r.bin").signal, np.r_[4:8, 12:16]
    assert (signal.rate, signal.channels) == (48_000, tuple(channels))
    microvolts = slots[:, np.r_[36:40, 4:8]] * 1.5e6 / (1000 + 100 * channels) / 2**15
    np.testing.assert_allclose(signal.block(4, 99).data.T, microvolts[4:], 1e-6)


NEUROPIXELS = """<SETTINGS><INFO><VERSION>1.0.1</VERSION></INFO><SIGNALCHAIN>
<PROCESSOR name="{source}" libraryVersion="1.0.0" nodeId="100"><STREAM name="ProbeA-AP"/>
<EDITOR><CUSTOM_PARAMETERS><NP_PROBE probe_part_number="PRB_1_4_0480_1" probe_serial_number="1">
<CHANNELS CH0="0" CH1="0" CH2="0"/>
<ELECTRODE_XPOS CH0="27" CH1="59" CH2="11"/><ELECTRODE_YPOS CH0="0" CH1="0" CH2="20"/>
</NP_PROBE></CUSTOM_PARAMETERS></EDITOR></PROCESSOR></SIGNALCHAIN></SETTINGS>"""


@pytest.mark.parametrize("source", ["Neuropix-PXI", "OneBox"])
def test_neuropixels_geometry_from_the_record_nodes_settings(tmp_path, source):
    names = ("AP1", "AP2", "AP3", "AP_SYNC")
    folder = write_binary(tmp_path, np.arange(9), names=names, stream=f"{source}-100.ProbeA-AP")
    settings = folder.parents[1] / "settings.xml"
    settings.write_text(NEUROPIXELS.format(source=source))
    recording = open_recording(folder)
    assert recording.signal.channels == (0, 1, 2)
    assert recording.geometry.tolist() == [[16, 0], [48, 0], [0, 20]]
    settings.write_text(settings.read_text()[:300])
    recording = open_recording(folder)
    assert recording.geometry is None and "[detection] probe" in recording.notes[-1]


def test_nwb_spike_events(tmp_path):
    file = pynwb.NWBFile("a rat", "1", datetime.now(UTC))
    shank = file.create_electrode_group("shank", "-", "CA1", file.create_device("probe"))
    for _ in range(2):
        file.add_electrode(group=shank, location="CA1")
    waveforms = np.zeros((2, 2, 32), np.int16)
    waveforms[:, :, 8] = [[-50, -20], [-10, -70]]
    for name, times in {"Tetrode 1": [1.0, 3.0], "Tetrode 3": [2.0, 4.0]}.items():
        sites = file.create_electrode_table_region([0, 1], "both")
        file.add_acquisition(
            pynwb.ecephys.SpikeEventSeries(
                name=name, data=waveforms, timestamps=times, electrodes=sites, conversion=2e-6
            )
        )
    with pynwb.NWBHDF5IO(tmp_path / "r.nwb", "w") as writer:
        writer.write(file)
    spikes = open_recording(tmp_path / "r.nwb").spikes
    assert (spikes.times.tolist(), spikes.groups.tolist()) == ([1, 2, 3, 4], [0, 2, 0, 2])
    np.testing.assert_allclose(spikes.marks, [[100, 40], [100, 40], [20, 140], [20, 140]], 1e-6)


def test_nwb_written_by_pynwb(tmp_path):
    file = pynwb.NWBFile("a rat", "1", datetime.now(UTC))
    shank = file.create_electrode_group("shank", "-", "CA1", file.create_device("probe"))
    for row in range(2):
        file.add_electrode(group=shank, location="CA1", rel_x=0.0, rel_y=20.0 * row)
    sites, stamps = (
        file.create_electrode_table_region([0, 1], "all"),
        np.r_[0:500, 700:1000] / 100 + 5,
    )
    samples = np.arange(1600, dtype=np.int16).reshape(-1, 2)
    file.add_acquisition(
        pynwb.ecephys.ElectricalSeries(
            name="lfp", data=samples, electrodes=sites, timestamps=stamps, conversion=2e-6
        )
    )
    file.add_unit(spike_times=[6.0, 8.0], id=4)
    file.add_unit(spike_times=[7.0], id=9)
    file.add_acquisition(
        pynwb.behavior.SpatialSeries(
            name="head",
            data=[[0.1, 0.2], [0.3, 0.4]],
            reference_frame="-",
            rate=2.0,
            starting_time=6.0,
        )
    )
    with pynwb.NWBHDF5IO(tmp_path / "r.nwb", "w") as writer:
        writer.write(file)
    recording = open_recording(tmp_path / "r.nwb")
    np.testing.assert_allclose(recording.signal.block(700, 701).data[:, 0], [2000, 2002], 1e-6)
    assert recording.signal.gaps()[0].time == pytest.approx(10)
    assert recording.spikes.units.tolist() == [4, 9, 4] and recording.geometry[1, 1] == 20
    np.testing.assert_allclose(
        np.c_[recording.position_times, recording.position], [[6, 10, 20], [6.5, 30, 40]]
    )
    with h5py.File(shutil.copy(tmp_path / "r.nwb", tmp_path / "linked.nwb"), "a") as raw:
        raw["acquisition/other"] = h5py.ExternalLink("other.h5", "/")
    with pytest.raises(InputError, match="link to another file"):
        open_recording(tmp_path / "linked.nwb")


def test_a_recording_cannot_name_a_file_outside_itself(tmp_path):
    folder = write_binary(tmp_path / "r", np.arange(10))
    shutil.copytree(folder / "continuous/Board-100.data", tmp_path / "elsewhere")
    info = json.loads((folder / "structure.oebin").read_text())
    info["continuous"][0]["folder_name"] = "../../../../../elsewhere/"
    (folder / "structure.oebin").write_text(json.dumps(info))
    with pytest.raises(InputError, match="leads outside"):
        open_recording(folder)


@pytest.mark.parametrize(
    ("shape", "words"), [((10**12, 4), "shorter than its shape"), ((1, 10**6), "at most 4096")]
)
def test_an_absurd_header_is_refused(tmp_path, shape, words):
    np.savez(tmp_path / "r.npz", signal_rate=1000)
    with (
        zipfile.ZipFile(tmp_path / "r.npz", "a") as archive,
        archive.open("signal.npy", "w") as file,
    ):
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<i2", "fortran_order": False, "shape": shape}
        )
    with pytest.raises(InputError, match=words):
        open_recording(tmp_path / "r.npz")
