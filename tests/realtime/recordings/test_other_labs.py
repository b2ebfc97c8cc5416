"""What each lab's files have that a plain session lacks."""

import shutil
import struct

import numpy as np
import pynwb
import pytest
from pynwb.behavior import Position, SpatialSeries
from pynwb.ecephys import ElectricalSeries

from placeloop import api
from placeloop.core.errors import InputError
from placeloop.recordings.formats.common import channel_numbers
from placeloop.recordings.opening import open_recording
from tests import format_files as files
from tests.open_ephys_files import write_binary

SILENCE, LOW = np.zeros((3072, 12), np.int16), np.zeros(3072, int)


def said(recording):
    return " ".join(recording.notes)


def test_neuralynx_channels_keep_their_numbers(tmp_path):
    files.neuralynx(tmp_path, SILENCE + np.arange(12, dtype=np.int16), LOW)
    (tmp_path / "CSC3.ncs").unlink()
    block = open_recording(tmp_path).signal.block(0, 1)
    assert block.channels == (0, 1, *range(3, 12))
    np.testing.assert_allclose(block.data[:, 0], np.multiply(block.channels, 0.195), 1e-5)


def test_neuralynx_short_records_and_pauses(tmp_path):
    records = [
        struct.pack("<QIII512h", at, 0, 30_000, valid, *[n + 1] * 512)
        for n, (at, valid) in enumerate([(2_000_000, 512), (2_017_067, 100), (3_000_000, 512)])
    ]
    files.neuralynx_file(tmp_path / "CSC1.ncs", records, ADBitVolts=0.000002)
    signal = open_recording(tmp_path).signal
    assert (signal.start, signal.stored, signal.gaps()[0].end) == (2, 1124, 3)
    np.testing.assert_allclose(signal.block(611, 30_001).data[0, [0, 1, -1]], [4, np.nan, 6])


def test_neuralynx_electrodes_ports_and_tracker(tmp_path):
    gains, spike = {"ADBitVolts": "0.000004 0.000003 0.000002 0.000001"}, files.neuralynx_spike
    files.neuralynx_file(tmp_path / "TT1.ntt", [], **gains)
    files.neuralynx_file(tmp_path / "TT2.ntt", [spike(10, 0, [20] * 4)], **gains)
    files.neuralynx_file(tmp_path / "TT2_0001.ntt", [spike(20, 3, [30] * 4)], **gains)
    files.neuralynx_file(tmp_path / "ST5.nst", [spike(30, 0, [-20, -40])], **gains)
    events = [files.neuralynx_event(*each) for each in [(1, 0, 4), (2, 1, 1), (3, 0, 0)]]
    files.neuralynx_file(tmp_path / "Events.nev", events)
    frames = [files.neuralynx_frame(*each) for each in [(5, 150, 400), (15, 0, 0), (25, 152, 400)]]
    files.neuralynx_file(tmp_path / "VT1.nvt", frames)
    recording = open_recording(tmp_path, pixels_per_cm=2)
    spikes = recording.spikes
    assert (spikes.groups.tolist(), spikes.units.tolist()) == ([1, 1, 4], [-1, 2, -1])
    marks = [[80, 60, 40, 20], [120, 90, 60, 30], [80, 120, np.nan, np.nan]]
    np.testing.assert_allclose(spikes.marks, marks, 1e-6)
    edges = [(each.source, each.line, each.high) for each in recording.changes]
    assert edges == [(0, 3, True), (1, 1, True), (0, 3, False)]
    np.testing.assert_allclose(recording.position, [[75, 200], [np.nan] * 2, [76, 200]])
    with pytest.raises(InputError, match="--pixels-per-cm"):
        open_recording(tmp_path).position_span()


def test_spikeglx_edges_follow_the_sync_pulse_and_units_the_files_start(tmp_path):
    rows = np.arange(240_000)
    words, sync = (rows > 150_000).astype(int), rows // 15_000 % 2
    files.spikeglx(tmp_path, np.zeros((len(rows), 4)), words, sync, board_rate=30_010)
    (phy := tmp_path / "kilosort").mkdir()
    (phy / "params.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\nsample_rate = 30000.\n")
    (phy / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tgood\n5\tnoise\n")
    np.save(phy / "spike_times.npy", np.array([[30], [60], [90]], np.uint64))
    np.save(phy / "spike_clusters.npy", [3, 5, 7])
    recording = open_recording(tmp_path, units=str(phy))
    (edge,) = [each for each in recording.changes if each.line == 1]
    assert edge.time == pytest.approx(150_001 / 30_000, abs=1e-5)
    assert len(recording.geometry) == 4 and "--units" in said(open_recording(tmp_path))
    for each in (recording, open_recording(phy)):
        assert (each.spikes.times.tolist(), each.spikes.units.tolist()) == ([0.001, 0.003], [3, 7])
    assert not (tmp_path / "ran").exists()


def test_neuroscope_spikes_and_position(tmp_path):
    files.neuroscope(tmp_path, SILENCE, LOW)
    texts = {
        "res.2": "30\n60\n90\n",
        "clu.2": "3\n0\n1\n7\n",
        "fet.2": "13\n" + "100 0 0 200 0 0 300 0 0 400 0 0 9\n" * 3 + "100 0",
        "res.3": "120\n",
        "whl": "10 20 14 20\n-1 -1 -1 -1\n12 20 16 20\n",
    }
    for ending, text in texts.items():
        (tmp_path / f"rat.day1.{ending}").write_text(text)
    waveform = np.zeros((32, 4), "<i2")
    waveform[15] = -1000
    waveform.tofile(tmp_path / "rat.day1.spk.3")
    recording = open_recording(tmp_path / "rat.day1.xml", pixels_per_cm=2)
    spikes = recording.spikes
    assert (spikes.groups.tolist(), spikes.units.tolist()) == ([1, 1, 2], [-1, 7, -1])
    np.testing.assert_allclose(spikes.marks[1:], [[19.5, 39, 58.5, 78], [195] * 4], 1e-5)
    np.testing.assert_allclose(recording.position, [[6, 10], [np.nan] * 2, [7, 10]])
    assert recording.position_times[1] == 0.0256 and "artefacts" in said(recording)


def test_spikegadgets_shares_its_clock_with_the_tracker(tmp_path):
    files.spikegadgets(tmp_path, SILENCE, LOW, first=600_000)
    head = "clockrate: 30000\npixel scale: 2\nFields: <time uint32><xloc uint16><yloc uint16>\n"
    for epoch in (1, 2):
        row = struct.pack("<IHH", 600_000 + 300 * epoch, 20 * epoch, 8)
        file = tmp_path / f"rat.{epoch}.videoPositionTracking"
        file.write_bytes(f"{head}<End settings>\n".encode() + row)
    recording = open_recording(tmp_path)
    assert (recording.signal.start, recording.position_times.tolist()) == (20, [20.01, 20.02])
    assert recording.channel_groups[1] == (4, 5, 6, 7) and recording.position[1, 0] == 20


@pytest.mark.parametrize(
    ("names", "first", "numbers"),
    [
        ("A-000 A-001 A-002 B-000 B-002", 0, (0, 1, 2, 4, 6)),
        ("CSC1a CSC1c CSC3a CSC3d", 1, (0, 2, 8, 11)),
        ("HPC1 PFC1", 1, (0, 1)),
        ("CH3 CH1", 1, (0, 1)),
    ],
)
def test_a_channel_that_is_off_moves_no_other(names, first, numbers):
    assert channel_numbers(names.split(), first) == numbers


def test_neuralynx_sorted_copies_and_pauses(tmp_path):
    for name, cell in {"TT1": 0, "TT1_SS_02": 1, "TT2": 0}.items():
        spikes = [files.neuralynx_spike(n * 10**6, cell * n, [90] * 4) for n in (1, 9)]
        files.neuralynx_file(tmp_path / f"{name}.ntt", spikes, ADBitVolts=" 0.000001" * 4)
    events = [
        files.neuralynx_event(at * 10**6, 0, 0)[:-128] + text.ljust(128, b"\0")
        for at, text in [(2, b"Stopping Recording"), (8, b"Starting Recording")]
    ]
    files.neuralynx_file(tmp_path / "Events.nev", events)
    recording = open_recording(tmp_path)
    assert recording.electrodes == {0: "TT1_SS_02", 1: "TT2"} and len(recording.spikes) == 4
    assert [(gap.time, gap.end) for gap in recording.gaps] == [(2, 8)]


def test_neuroscope_sessions_in_one_folder_are_listed(tmp_path):
    files.neuroscope(tmp_path, SILENCE, LOW)
    for ending in ("xml", "dat"):
        shutil.copy(tmp_path / f"rat.day1.{ending}", tmp_path / f"rat.day2.{ending}")
    with pytest.raises(InputError, match=r"(?s)several recordings.*day1.xml.*day2.xml"):
        open_recording(tmp_path)
    assert open_recording(tmp_path / "rat.day2.xml").counts()["channels"] == 12


def test_nwb_shanks_and_invalid_times(tmp_path):
    file = files.nwb_file(6)
    other = file.create_electrode_group("other", "-", "CA1", file.devices["probe"])
    for _ in range(6):
        file.add_electrode(group=other, location="CA1")
    sites = file.create_electrode_table_region(list(range(12)), "all")
    file.add_acquisition(ElectricalSeries(name="raw", data=SILENCE, electrodes=sites, rate=1e3))
    file.add_invalid_time_interval(1.0, 1.5)
    recording = open_recording(files.saved(file, tmp_path))
    assert recording.channel_groups == (tuple(range(6)), tuple(range(6, 12)))
    assert [(gap.time, gap.end) for gap in recording.gaps] == [(1, 1.5)]


def test_tables_with_y_up_in_inches_or_with_a_clock_that_starts_again(tmp_path):
    np.savez(tmp_path / "r.npz", spike_times=[0.0, 9.0])
    times, table = np.arange(0, 9, 0.1), tmp_path / "p.csv"
    rows = np.c_[times, times, 3 + np.sin(times) / 50, 9 - times]
    header = {"delimiter": ",", "header": "time,x (in),y (in),z (in)", "comments": ""}
    np.savetxt(table, rows, **header)
    position = open_recording(tmp_path / "r.npz", table).position
    np.testing.assert_allclose(position, 2.54 * rows[:, [1, 3]])
    np.savetxt(table, np.vstack([rows, rows + 0.01]), **header)
    with pytest.raises(InputError, match=r"goes back from 8.900 to 0.010 s after 90 rows"):
        open_recording(tmp_path / "r.npz", table)


def test_what_is_not_read_is_named(tmp_path):
    for name in ("binary", "axona", "neuralynx"):
        (tmp_path / name).mkdir()
    write_binary(tmp_path / "binary", np.arange(9), names=("CH1", "ADC1", "AUX2"))
    (tmp_path / "binary/rat_DLC.csv").touch()
    files.axona(tmp_path / "axona", SILENCE, LOW)
    (tmp_path / "axona/r.inp").touch()
    event = files.neuralynx_event(1, 0, 1)
    events = [event, event[:-128] + b"lights off".ljust(128, b"\0")]
    files.neuralynx_file(tmp_path / "neuralynx/Events.nev", events)
    np.savez(tmp_path / "r.npz", spike_times=[1.0], spike_mark=[[80.0]])
    for name, remarks in {
        "binary": ["not read: ADC1; AUX2.", "--position: rat_DLC.csv."],
        "axona": ["not read: r.inp."],
        "neuralynx": ["not read: 'lights off'."],
        "r.npz": ["not read: spike_mark."],
    }.items():
        assert all(each in said(open_recording(tmp_path / name)) for each in remarks)


def tracked(folder, containers, **options):
    file = files.nwb_file()
    file.add_unit_column("quality", "-")
    for label in ("good", "noise"):
        file.add_unit(spike_times=[0.0, 9.0], quality=label)
    module = file.create_processing_module("behavior", "-")
    for name, listed in containers.items():
        series = [
            SpatialSeries(name=key, data=data, timestamps=times, reference_frame="-", unit="cm")
            for key, (times, data) in listed.items()
        ]
        module.add(Position(name=name, spatial_series=series))
    module.add(pynwb.TimeSeries(name="licks", data=[1.0], timestamps=[0.0], unit="-"))
    return open_recording(files.saved(file, folder), **options)


EARLY, LATE, PATH = [0.0, 1.0], [5.0, 6.0], np.array([[10.0, 20], [30, 40]])


@pytest.mark.parametrize(
    ("containers", "expected", "remark"),
    [
        ({"A": {"xy": (EARLY, PATH)}, "B": {"xy": (LATE, PATH + 1)}}, [PATH, PATH + 1], "0,1; 5,6"),
        (
            {
                "A": {
                    f"led_{led}_series_{epoch}": (times, PATH + 2 * led)
                    for led in (0, 1)
                    for epoch, times in [(1, EARLY), (2, LATE)]
                }
            },
            [PATH + 1] * 2,
            "2 epochs",
        ),
        ({"A": {"x": (EARLY, PATH[:, 0]), "y": (EARLY, PATH[:, 1])}}, [PATH], "behavior/licks"),
        ({"A": {"bat": (EARLY, np.c_[PATH, [7, 8]])}}, [PATH], "third dimension"),
    ],
)
def test_nwb_position_however_it_is_laid_out(tmp_path, containers, expected, remark):
    recording = tracked(tmp_path, containers)
    np.testing.assert_allclose(recording.position, np.vstack(expected))
    assert remark in said(recording) and recording.spikes.units.tolist() == [0, 0]


def test_a_body_part_needs_no_name_of_its_animal(tmp_path):
    parts = {"rat1_snout": (EARLY, PATH), "rat1_tail": (EARLY, PATH + 9)}
    assert tracked(tmp_path, {"A": parts}, body_part="Tail").position[0].tolist() == [19, 29]


@pytest.mark.parametrize(
    ("cm", "uv", "seconds", "cause"),
    [
        (1, 1, 1, ""),
        (100, 1, 1, "pixels, or centimetres"),
        (0.01, 1, 1, "probably metres"),
        (np.nan, 1, 1, "lost in every frame"),
        (1, 1, 30, "frames or ms"),
        (1, 1e-6, 1, "in volts"),
        (1, 65, 1, "converter's own units"),
    ],
)
def test_a_wrong_unit_gets_a_note_with_its_cause(tmp_path, cm, uv, seconds, cause):
    times = np.arange(0, 60, 1 / 30)
    np.savez(
        tmp_path / "r.npz",
        position_times=times * seconds + 0.001 * np.arange(len(times)),
        position=cm * 70 * np.sin(times / 2),
        spike_times=times,
        spike_marks=np.full((len(times), 4), 120 * uv),
    )
    notes = api.open_recording(tmp_path / "r.npz").notes
    assert [cause in each for each in notes] == [True] * bool(cause)


def test_only_the_real_recording_that_lacks_its_gain_is_doubted(data):
    notes = {each.stem: said(open_recording(each)) for each in data.glob("recordings/*.npz")}
    doubted = [name for name, each in notes.items() if "implausible" in each]
    assert doubted == ["tetrodes-m851"]
