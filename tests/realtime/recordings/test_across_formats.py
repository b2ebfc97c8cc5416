"""One session reads and decodes alike from every format, and damage is only ever refused."""

import re
from itertools import islice

import numpy as np
import pytest
from neo import rawio
from open_ephys.analysis.formats.NwbRecording import NwbRecording

from placeloop import api
from placeloop.core.errors import InputError
from placeloop.core.messages import Ttl
from placeloop.simulator.simulation import simulate
from placeloop.storage.run import Run
from tests import format_files as files
from tests import fuzzing
from tests.helpers import cli, cli_json, finish, of_type, write_config
from tests.open_ephys_files import write_binary

ROWS = 3072 * 120


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """Twelve seconds of two tetrodes, a digital line, and a table of positions."""
    simulated, table = simulate("linear", 2, 13, seed=4), tmp_path_factory.mktemp("s") / "p.csv"
    rows = np.c_[simulated.position_times, simulated.position]
    np.savetxt(table, rows, delimiter=",", header="time,x_cm", comments="")
    return simulated.signal.samples[:ROWS], np.arange(ROWS) // 90_000 % 2, table


def predictions(path, session, folder):
    options = ("--decoder", "clusterless", "--folds", 4, "--fold", 3, "--position", session[2])
    (folder / "c.toml").write_text("detection.group_size = 4")  # or a probe's geometry would count
    options += ("--config", folder / "c.toml", "--predictions", folder / "decoded.csv")
    cli_json("evaluate", path, *options)
    return np.loadtxt(folder / "decoded.csv", delimiter=",", skiprows=1)


@pytest.fixture(scope="module")
def expected(session, tmp_path_factory):
    folder = tmp_path_factory.mktemp("expected")
    return predictions(files.arrays(folder, *session[:2]), session, folder)


@pytest.mark.parametrize("write", files.WRITERS[1:])
def test_a_session_decodes_the_same_from_each_format(session, expected, write, tmp_path):
    samples, words, _ = session
    recording = api.open_recording(path := write(tmp_path, samples, words))
    np.testing.assert_allclose(recording.signal.block(0, ROWS).data.T, samples * 0.195, 1e-5, 1e-3)
    edges = [
        (round(each.time, 5), each.line, each.high) for each in of_type(Ttl, recording.changes)
    ]
    assert edges == [(3 * n, 1, n % 2 == 1) for n in range(1, 5)] * (write in files.WITH_TTL)
    if write is not files.open_ephys_nwb:  # which has spikes of its own
        np.testing.assert_allclose(predictions(path, session, tmp_path), expected, atol=0.05)


@pytest.mark.parametrize(
    ("write", "reader", "name", "order"),
    [
        (files.neuralynx, rawio.NeuralynxRawIO, "", 1),
        (files.spikeglx, rawio.SpikeGLXRawIO, "rat_g0_imec0", 1),
        (files.neuroscope, rawio.NeuroScopeRawIO, "rat.day1.xml", 1),
        (files.intan, rawio.IntanRawIO, "rat_260102_100000.rhd", 1),
        (files.intan_by_channel, rawio.IntanRawIO, "info.rhd", 1),
        (files.spikegadgets, rawio.SpikeGadgetsRawIO, "rat.rec", -1),
    ],
)
def test_signal_reads_as_in_neo(session, write, reader, name, order, tmp_path):
    own = api.open_recording(write(tmp_path, session[0][:3072], session[1][:3072])).signal
    (theirs := reader(str(tmp_path / name))).parse_header()
    raw = theirs.get_analogsignal_chunk(0, 0, 500, 1500, 0)
    scaled = theirs.rescale_signal_raw_to_float(raw, "float64", 0)[:, ::order]
    scaled *= 1000 if theirs.header["signal_channels"]["units"][0] == "mV" else 1
    np.testing.assert_allclose(own.block(500, 1500).data.T, scaled, 1e-5, 1e-3)


def test_open_ephys_nwb_reads_as_in_its_own_library(session, tmp_path):
    own = api.open_recording(files.open_ephys_nwb(tmp_path, *session[:2]))
    theirs = NwbRecording(str(tmp_path))
    samples = theirs.continuous[0].get_samples(0, 900, np.arange(8))
    np.testing.assert_allclose(own.signal.block(0, 900).data.T, samples, 1e-5)
    np.testing.assert_allclose(own.spikes.marks, -theirs.spikes[0].waveforms[..., 9], 1e-5)
    assert own.spikes.groups.tolist() == [1]


def test_a_model_of_a_recording_that_left_a_channel_out_suits_the_whole_stream(session, tmp_path):
    some = files.open_ephys_binary(tmp_path / "some", *session[:2], [0, 2, 3, 4, 5, 6, 7])
    whole = files.open_ephys_binary(tmp_path / "whole", *session[:2])
    signal = api.open_recording(some).signal
    assert (signal.channels[:3], signal.names[:3]) == ((0, 2, 3), ("CH1", "CH3", "CH4"))
    options = ("--position", session[2], "--decoder", "clusterless", "--out", tmp_path / "model")
    assert cli("train", some, *options).code == 0

    def decoded(path, out):
        options = ("--model", tmp_path / "model", "--speed", "max", "--headless", "--out", out)
        assert cli("replay", path, *options).code == 0
        return [each["position"] for each in Run(out).records("estimates")]

    assert decoded(some, tmp_path / "a") == decoded(whole, tmp_path / "b")


def test_a_model_refuses_channels_that_are_mapped_otherwise(session, tmp_path, processes):
    samples, names = session[0], [f"CH{each}" for each in range(1, 9)]

    def written(folder, names):
        numbers = np.arange(len(samples))
        return write_binary(tmp_path / folder, numbers, samples, (), 30_000, names, bit_volts=0.195)

    plain, mapped = written("plain", names), written("mapped", [*names[4:], *names[:4]])
    from_zero = written("other", [f"CH{each}" for each in range(8)])
    options = ("--position", session[2], "--decoder", "clusterless", "--out", tmp_path / "model")
    assert cli("train", mapped, *options).code == 0
    model, refusal = api.load_model(tmp_path / "model"), "learnt CH5 as channel 0, but .* channel 4"
    with pytest.raises(InputError, match=refusal):
        model.decode(api.open_recording(plain))
    assert len(model.decode(api.open_recording(from_zero), (0, 1)).times)

    for recording, code in [(plain, 2), (mapped, 0)]:
        write_config(tmp_path / "c.toml", "[[decoders]]\nmodel = 'model'", "spikes = 'detect'")
        processes.start("serve", recording, "--config", "c.toml")
        run = processes.start("run", "c.toml", "--headless", "--duration", 1, "--out", f"run{code}")
        assert bool(re.search(refusal, finish(run, code))) == bool(code)
    saved = cli_json("info", tmp_path / "run0/models/clusterless")
    assert saved["channel_names"]["0"] == "CH5"


@pytest.mark.parametrize("write", [files.neuralynx, files.intan, files.spikegadgets])
def test_a_cut_last_record_costs_only_that_record(session, write, tmp_path):
    write(tmp_path, session[0][:3072], session[1][:3072])
    file = max(each for each in tmp_path.iterdir() if each.suffix != ".nev")
    file.write_bytes(file.read_bytes()[:-5])
    assert 3072 - 512 <= api.open_recording(tmp_path).counts()["samples"] < 3072


@pytest.mark.parametrize("kind", fuzzing.KINDS)
def test_damage_is_read_or_refused(kind, tmp_path):
    assert set(islice(fuzzing.trials(kind, tmp_path / "files"), 40)) == {True, False}


@pytest.mark.parametrize(
    ("ending", "key"), [("1", "num_spikes"), ("pos", "num_pos_samples"), ("eeg", "num_EEG_samples")]
)
def test_a_negative_count_of_axona_is_refused(ending, key, tmp_path):
    fuzzing.KINDS["axona"](tmp_path)
    file = tmp_path / f"r.{ending}"
    file.write_bytes(file.read_bytes().replace(f"{key} ".encode(), f"{key} -".encode()))
    refusal = cli("info", tmp_path)
    assert refusal.code == 2
    assert f"{key} is negative in {file.name}" in refusal.err


def test_spikes_past_the_count_of_axona_are_noted(tmp_path):
    fuzzing.KINDS["axona"](tmp_path)
    file, whole = tmp_path / "r.1", cli("info", tmp_path)
    count = int(re.search(rb"num_spikes (\d+)", file.read_bytes())[1])
    file.write_bytes(re.sub(rb"num_spikes \d+", b"num_spikes 2", file.read_bytes()))
    assert "num_spikes" not in whole.out + whole.err
    assert f"tetrode 1 has {count - 2} records past" in cli("info", tmp_path).err


@pytest.mark.parametrize("command", ["evaluate", "train"])
def test_a_path_too_long_for_any_space_is_refused(command, tmp_path):
    times, path = np.arange(3000) / 30, tmp_path / "r.npz"
    position = np.column_stack([150 * times, np.full(3000, 60)])
    spikes = {"spike_times": times, "spike_units": np.arange(3000) % 7}
    np.savez(path, **spikes, position_times=times, position=position)
    refusal = cli(command, path, *(["--out", tmp_path / "model"] if command == "train" else []))
    assert refusal.code == 2
    assert "check that its size is in cm" in refusal.err


def test_info_draws_a_recording(session, tmp_path):
    path, picture = files.open_ephys_nwb(tmp_path, *session[:2]), tmp_path / "a.svg"
    assert cli("info", path, "--position", session[2], "--plot", picture).code == 0
    assert all(each in picture.read_text() for each in ("Tetrode 2", "µV apart", "tracked"))
    assert "--force" in cli("info", path, "--plot", picture).err
