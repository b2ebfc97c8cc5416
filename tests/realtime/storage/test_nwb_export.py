import numpy as np
import pynapple
import pynwb

from tests.helpers import cli, cli_json


def test_nwb_is_valid_and_opens_in_pynapple(day, tmp_path):
    assert cli("export", day.run.path, tmp_path / "r.nwb").code == 0
    assert pynwb.validate(path=str(tmp_path / "r.nwb")) == []
    opened, counts = pynapple.load_file(str(tmp_path / "r.nwb")), day.run.counts()
    times, points = day.run.estimates("clusterless")
    np.testing.assert_allclose(
        np.c_[opened["decoded_clusterless"].t, opened["decoded_clusterless"].d[:] * 100],
        np.c_[times, points],
    )
    assert len(opened["stimuli"]) == counts["triggers"] > 0
    assert sum(map(len, opened["units"].values())) == counts["spikes"]
    assert cli_json("info", tmp_path / "r.nwb")["spikes"] == counts["spikes"]
