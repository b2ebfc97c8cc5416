"""Falcon Output, Event Broadcaster, several streams, and the dense probes that they carry."""

import json
import struct
from dataclasses import replace
from itertools import pairwise

import numpy as np
import probeinterface
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from placeloop.core.messages import Block, Clock, Gap, Spikes, Ttl
from placeloop.core.plugins import load_plugin, plugin_settings
from placeloop.engine.config import load_config
from placeloop.recordings import Recording
from placeloop.recordings.formats.npz import write_npz
from placeloop.signal.electrodes import GROUPS_PER_STREAM
from placeloop.signal.settings import DetectionConfig
from placeloop.signal.spike_detector import SpikeDetector
from placeloop.simulator.simulation import simulate
from placeloop.storage.run import Run
from placeloop_plugins.falcon import wire
from tests.helpers import cli_json, eventually, finish, of_type, tcp, write_config

TRACK = "[space]\nkind = 'linear'\nbounds_cm = [[0, 200]]\n"


def falcon_bytes(number, first, data, codes):
    """Laid out by hand from the schema: the root's offset, the vtable, the table, two vectors."""
    vtable = struct.pack("<11H", 22, 48, 4, 8, 0, 12, 16, 24, 0, 32, 40) + bytes(6)
    table = struct.pack(
        "<iIIIIIQQII", 28, 44, 44 + data.nbytes, *data.shape, 0, first, number, 30_000, 0
    )
    vectors = (
        struct.pack("<I", data.size)
        + data.tobytes()
        + struct.pack("<I", len(codes))
        + struct.pack(f"<{len(codes)}H", *codes)
    )
    return struct.pack("<I", 32) + vtable + table + vectors


def received(kind, messages, last):
    """What the source makes of these messages, sent over a real socket, up to a Clock of `last`."""
    address, found = tcp(), []
    source = load_plugin("sources", kind)(
        plugin_settings("sources", {"kind": kind, "address": address})
    )
    with zmq.Context() as context, context.socket(zmq.XPUB) as sender:
        sender.bind(address)
        source.open(True)
        assert sender.poll(10_000)
        for frames in messages:
            sender.send_multipart(frames)
        eventually(
            lambda: (
                found.extend(source.read())
                or any(each.time >= last - 1e-9 for each in of_type(Clock, found))
            ),
            10,
        )
    source.close()
    return found, source.counts


def test_falcon_blocks_edges_losses_and_restarts():
    data = np.arange(12, dtype="<f4").reshape(2, 6)
    sent = [
        falcon_bytes(1, 600, data, [0, 8, 0, 4, 4, 4]),  # the 8 is a stale word
        b"junk",
        falcon_bytes(4, 618, data, [0] * 6),
        falcon_bytes(5, 0, data, [0] * 6),
    ]
    found, counts = received("falcon", [[each] for each in sent], 630 / 30_000)
    assert [round(block.time * 30_000) for block in of_type(Block, found)] == [600, 618, 624]
    np.testing.assert_array_equal(of_type(Block, found)[0].data, data)
    assert of_type(Ttl, found) == [Ttl(603 / 30_000, 0, 3, True), Ttl(618 / 30_000, 0, 3, False)]
    assert [gap.reason[:14] for gap in of_type(Gap, found)] == ["samples skippe", "sample numbers"]
    assert (counts.messages_lost, counts.messages_invalid) == (1, 1)


@given(st.integers(0, 140), st.binary(max_size=8), st.integers(0, 200))
def test_a_damaged_falcon_message_is_whole_or_nothing(at, noise, length):
    raw = falcon_bytes(1, 0, np.ones((2, 6), "<f4"), [0] * 6)
    packet = wire.decode((raw[:at] + noise + raw[at + len(noise) :])[:length])
    assert packet is None or packet.data.nbytes <= length


def test_event_broadcaster_spikes_out_of_order_and_a_restart():
    def spike(sample, electrode):
        common = {
            "event_type": "spike",
            "stream": "a",
            "source_node": 102,
            "sample_rate": 30_000.0,
            "sorted_id": 0,
        }
        details = {
            "electrode": electrode,
            "num_channels": 2,
            "sample_number": sample,
            "amp1": 80.5,
            "amp2": 60,
        }
        return [b"\1\0", json.dumps({**common, **details}).encode()]

    sent = [
        spike(60_600, "Tetrode 1"),
        spike(60_000, "Tetrode 2"),
        [b"\1\0", b"{"],
        spike(30, "Tetrode 1"),
    ]
    found, counts = received("event-broadcaster", sent, 2.02)
    spikes = Spikes.join(of_type(Spikes, found))
    assert spikes.times == pytest.approx([2.02, 2.0, 2.045]) and spikes.groups.tolist() == [0, 1, 0]
    assert spikes.marks[0].tolist() == [80.5, 60] and found[0].time <= 2
    assert len(of_type(Gap, found)) == counts.messages_invalid == 1


@pytest.fixture(scope="module")
def probe():
    return simulate("linear", 4, 60, seed=1, probe=True)


@given(cuts=st.sets(st.integers(1, 8999), max_size=4))
def test_a_spike_on_a_probe_counts_once_at_its_place(probe, cuts):
    data = np.zeros((48, 9000), np.float32)
    sizes = 200 * np.exp(-((probe.geometry - [10, 250]) ** 2).sum(axis=1) / 1800)
    data[:, 6000:6020] -= np.outer(sizes, np.hanning(20)).astype(np.float32)
    data[2, 6000:6020] -= 150 * np.hanning(20).astype(np.float32)  # another cell, far away
    detector = SpikeDetector(DetectionConfig(positions_um=probe.geometry.tolist(), threshold_uv=40))
    edges = [0, *sorted(cuts), 9000]
    blocks = [
        Block(a / 30_000, 30_000.0, tuple(range(48)), data[:, a:b].copy())
        for a, b in pairwise(edges)
    ]
    spikes = Spikes.join([detector.push(block) for block in blocks]).in_order()
    assert sorted(spikes.groups) == [0, 1]
    np.testing.assert_allclose(
        spikes.marks[spikes.groups.argsort(), :2] / 2, [[0, 20], [10, 250]], atol=3
    )


def test_a_probe_decodes_by_its_own_geometry(probe, tmp_path):
    write_npz(probe, tmp_path / "p.npz")
    result = cli_json(
        "evaluate",
        tmp_path / "p.npz",
        "--decoder",
        "clusterless",
        "--fold",
        4,
        "--min-speed",
        10,
        "--out",
        tmp_path / "m",
    )
    assert result["median_error_cm"] < 8
    assert json.loads((tmp_path / "m/model.json").read_text())["preprocessing"]["detection"][
        "positions_um"
    ][3] == [32, 20]


def test_geometry_from_probeinterface_follows_the_wiring(tmp_path):
    shank = probeinterface.generate_linear_probe(3, ypitch=25)
    shank.set_device_channel_indices([2, 0, 1])
    probeinterface.write_probeinterface(tmp_path / "probe.json", shank)
    (tmp_path / "c.toml").write_text("[Detection]\nProbe = '.\\probe.json'")
    assert load_config(tmp_path / "c.toml").detection.positions_um == [(0, 25), (0, 50), (0, 0)]


def test_two_probes_feed_one_decoder(probe, processes, tmp_path):
    addresses = tcp(), tcp()
    streams = "".join(
        f"[[source.streams]]\nkind = 'falcon'\naddress = '{each}'\n" for each in addresses
    )
    ports = write_config(
        tmp_path / "c.toml",
        f"{streams}[detection]\npositions_um = {probe.geometry.tolist()}\n{TRACK}",
        "kind = 'several'\nspikes = 'detect'",
    )
    ports.path.write_text(ports.path.read_text().replace(f"address = '{ports.source}'", ""))
    servers = []
    for address, start in zip(addresses, (0, 1000), strict=True):
        signal = replace(probe.signal, samples=probe.signal.samples[:300_000], start=start)
        write_npz(Recording(tmp_path, signal), tmp_path / f"{start}.npz")
        write_config(tmp_path / f"{start}.toml", "", "kind = 'falcon'")
        servers.append(
            processes.start(
                "serve", f"{start}.npz", "--config", f"{start}.toml", "--address", address
            )
        )
    for server in servers:
        eventually(lambda server=server: "Waiting" in server.stdout.readline())
    finish(processes.start("run", "c.toml", "--headless", "--duration", 3, "--out", "run"))
    run = Run(tmp_path / "run")
    spikes = Spikes.join(list(run.spikes()))
    first, second = np.bincount(spikes.groups // GROUPS_PER_STREAM)
    assert first == pytest.approx(second, 0.2) and spikes.times.max() < 5
    assert run.counts()["channels"] == 96 and run.counts()["messages_lost"] == 0


def test_serve_speaks_as_an_event_broadcaster(track_file, processes, tmp_path):
    write_config(tmp_path / "c.toml", TRACK, "kind = 'event-broadcaster'")
    processes.start("serve", track_file, "--config", "c.toml", "--speed", 4)
    finish(processes.start("run", "c.toml", "--headless", "--duration", 5, "--out", "run"))
    own, sent = Spikes.join(list(Run(tmp_path / "run").spikes())).in_order(), np.load(track_file)
    assert len(own) > 300 and Run(tmp_path / "run").counts()["spikes_late"] == 0
    np.testing.assert_allclose(own.times[:300], sent["spike_times"][:300], atol=2e-5)
    assert own.marks[:300].sum() == pytest.approx(sent["spike_marks"][:300].sum(), 1e-2)
