import json
from itertools import pairwise

import numpy as np
import probeinterface
from hypothesis import given
from hypothesis import strategies as st

from placeloop.core.messages import Block, Spikes
from placeloop.engine.config import load_config
from placeloop.recordings.formats.npz import write_npz
from placeloop.signal.settings import DetectionConfig
from placeloop.signal.spike_detector import SpikeDetector
from tests.helpers import cli_json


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
