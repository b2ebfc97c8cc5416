"""A day at the rig: init, check, a steered run, and what is made of it afterwards."""

import json
import re
import shutil
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pynapple
import pynwb
import pytest
from msgspec import structs

from placeloop.core.errors import InputError, RunError
from placeloop.engine.config import load_config
from placeloop.live import control
from placeloop.recordings.formats.npz import write_npz
from placeloop.simulator.simulation import simulate
from placeloop.storage.run import Run
from tests.helpers import (
    NetworkEvents,
    Processes,
    Subscriber,
    cli,
    cli_json,
    eventually,
    finish,
    tcp,
    write_config,
)

ROOT = Path(__file__).parents[2]
TRACK = "[space]\nkind = 'linear'\nbounds_cm = [[0, 200]]\n"
NOTE = "<script>alert('é')</script>"


class Gui(BaseHTTPRequestHandler):
    """The routes of Open Ephys' HTTP server that are used."""

    def do_GET(self):
        streams = [{"name": "probe\n[x]", "channel_count": 64, "sample_rate": 30_000.0}]
        processors = [
            {
                "id": 100,
                "name": "Acquisition Board",
                "predecessor": None,
                "parameters": [],
                "streams": streams,
            },
            {
                "id": 101,
                "name": "ZMQ Interface",
                "predecessor": 100,
                "streams": streams,
                "parameters": [{"name": "data_port", "value": "6001"}],
            },
            {
                "id": 102,
                "name": "Spike Detector",
                "predecessor": 101,
                "parameters": [],
                "streams": streams,
            },
        ]
        self.send_response(200)
        self.end_headers()
        self.wfile.write(
            json.dumps({"mode": self.server.modes[-1], "processors": processors}).encode()
        )

    def do_PUT(self):
        self.server.modes.append(
            json.loads(self.rfile.read(int(self.headers["Content-Length"])))["mode"]
        )
        self.do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def gui():
    with HTTPServer(("127.0.0.1", 0), Gui) as server:
        server.modes, server.address = ["ACQUIRE"], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def wide_band(tmp_path_factory):
    """Channel 5 is dead."""
    recording = simulate("linear", 3, 30, seed=3)
    samples = recording.signal.samples[:]
    samples[:, 5] = 0
    path = tmp_path_factory.mktemp("day") / "r.npz"
    write_npz(
        replace(
            recording,
            signal=replace(recording.signal, samples=samples),
            spikes=recording.spikes[:0],
        ),
        path,
    )
    return path


def test_init_reads_the_gui_and_a_recording(gui, wide_band, tmp_path):
    path = tmp_path / "rig.toml"
    assert cli("init", path, "--http", gui.address, "--recording", wide_band).code == 0
    config = load_config(path)
    assert (config.source.address, config.source.spikes) == ("tcp://127.0.0.1:6001", "detect")
    assert (config.space.kind, config.detection.dead_channels) == ("linear", [5])
    assert "64 channels at 30000 Hz" in path.read_text("utf-8")
    assert "--force" in cli("init", path, "--http", gui.address).err
    result = cli("init", path, "--force", "--http", tcp().replace("tcp", "http"))
    assert result.code == 0 and "default ports" in result.err
    head, mark, trigger = path.read_text("utf-8").partition("# [[triggers]]")
    path.write_text(head + re.sub("(?m)^# ?", "", mark + trigger), "utf-8")
    assert load_config(path).triggers[0].outputs == ["laser"]


def test_check_finds_what_is_wrong_and_fires_nothing(processes, wide_band, tmp_path):
    def check(*options):
        result = cli("check", tmp_path / "c.toml", "--json", *options)
        return result.code, {each["subject"]: each for each in json.loads(result.out)["findings"]}

    with NetworkEvents() as laser:
        output = f"[outputs.laser]\nkind = 'network-events'\naddress = '{laser.address}'"
        ports = write_config(tmp_path / "c.toml", TRACK + output, "spikes = 'detect'")
        server = processes.start("serve", wide_band, "--config", "c.toml")
        eventually(lambda: "Waiting" in server.stdout.readline())
        code, found = check("--duration", 2)
        assert (
            code == 0
            and "dead: [5]" in found["Channels"]["fact"]
            and "dead_channels" in found["Channels"]["remedy"]
        )
        assert {
            found[key]["level"]
            for key in (
                "Stream",
                "Rate",
                "Block size",
                "Spikes",
                "Tracker",
                "Space",
                "Output laser",
            )
        } == {"ok"}
        text = (
            ports.path.read_text()
            .replace("[[0, 200]]", "[[400, 600]]")
            .replace("spikes = 'detect'", "")
        )
        ports.path.write_text(text)
        code, found = check("--duration", 1)
        assert code == 1 and found["Space"]["level"] == found["Spikes"]["level"] == "problem"
        assert not any(laser.states)
    server.kill()
    ports.path.write_text(text.replace(laser.address, ports.source) + "\ntimeout_ms = 50")
    problems = [each for each in check("--duration", 0.5)[1].values() if each["level"] == "problem"]
    assert [each["subject"] for each in problems] == ["Stream", "Tracker", "Ports", "Output laser"]
    assert all(each["remedy"] for each in problems)


@pytest.fixture(scope="module")
def day(gui, wide_band):
    folder = wide_band.parent
    for name in ("rig", "laptop", "stranger"):
        assert cli("keys", folder / name).code == 0
    tables = f"""{TRACK}
[control]
address = "{tcp()}"
secret_key = "rig.key_secret"
client_keys = ["laptop.key"]
[bursts]
[[decoders]]
min_learnt_s = 1
[interlock]
max_delay_ms = 500
[[triggers]]
name = "goal"
kind = "zone"
center_cm = [30]
radius_cm = 30
"""
    ports = write_config(
        folder / "c.toml",
        tables,
        f"spikes = 'detect'\nrecord = true\nhttp_address = '{gui.address}'",
    )
    with (
        Processes(folder) as processes,
        Subscriber(ports.publish) as stream,
        pytest.MonkeyPatch.context() as patch,
    ):
        processes.start("serve", wide_band, "--config", "c.toml", "--speed", 2)
        run = processes.start("run", "c.toml", "--out", "run", "--headless", "--duration", 24)
        eventually(lambda: stream.status().get("elapsed_s", 0) > 3)
        keys = ("--key", folder / "laptop.key_secret", "--rig-key", folder / "rig.key")
        answers = {
            name: cli("control", *words, ports.publish)
            for name, words in {
                "arm": ("arm", *keys),
                "move": (
                    "set",
                    "triggers.goal.center_cm=[150]",
                    "detection.threshold_sd=5",
                    "bursts.threshold_sd=4",
                ),
                "note": ("note", NOTE),
                "save": ("save",),
                "outside": ("set", "triggers.goal.center_cm=[900]"),
                "outputs": ("set", "triggers.goal.detect_only=true"),
                "pause": ("pause",),
            }.items()
        }
        found = control.ControlClient(ports.publish).find_run()
        patch.setattr(control, "_TIMEOUT_MS", 500)
        stranger = control.ControlClient(
            ports.publish, folder / "stranger.key_secret", folder / "rig.key"
        )
        with pytest.raises(RunError, match="did not confirm"):
            stranger.send(found, "disarm")
        patch.undo()
        with pytest.raises(InputError, match="another run"):
            control.ControlClient(ports.publish).send(structs.replace(found, id="other"), "disarm")
        finish(run)
    return SimpleNamespace(
        run=Run(folder / "run"), answers=answers, folder=folder, modes=gui.modes[:]
    )


def test_controls_are_obeyed_or_refused_and_logged(day):
    assert [answer.code for answer in day.answers.values()] == [0, 0, 0, 0, 2, 2, 2]
    assert "covers no bin" in day.answers["outside"].err
    assert day.modes == ["ACQUIRE", "RECORD", "ACQUIRE"]
    (change,) = day.run.logged("change")
    fired = [
        each
        for each in day.run.logged("decision")
        if each["outcome"] == "fire" and each["time"] > change["time"] + 0.1
    ]
    assert fired and all(each["evidence"]["decoded"][0] > 115 for each in fired)
    assert "disarm" not in [each["action"] for each in day.run.logged("command")]
    assert cli_json("info", day.run.path / "saved-models/1/clusterless")["learnt_s"] > 0


def test_control_beyond_loopback_needs_keys(tmp_path):
    (tmp_path / "c.toml").write_text("[control]\naddress = 'tcp://0.0.0.0:5571'")
    with pytest.raises(InputError, match="placeloop keys"):
        load_config(tmp_path / "c.toml")


def test_the_log_and_the_recording_both_repeat_the_run(day, wide_band, tmp_path):
    options = ("--speed", "max", "--headless", "--force", "--out", tmp_path / "again")
    for source in ([day.run.path], [wide_band, "--like", day.run.path]):
        result = cli("replay", *source, *options)
        assert result.code == 0, result.err
        assert Run(tmp_path / "again").logged("decision") == day.run.logged("decision")
    assert "agrees with" in result.out
    write_npz(simulate("linear", 3, 12, seed=4), tmp_path / "other.npz")
    assert "DIFFERS" in cli("replay", tmp_path / "other.npz", "--like", day.run.path, *options).out


def test_the_report_stands_alone_and_keeps_text_as_text(day):
    assert cli("report", day.run.path).code == 0
    page = (day.run.path / "report.html").read_text("utf-8")
    assert page.count('src="data:image/png') == page.count("src=") >= 5
    assert "<script" not in page and "&lt;script&gt;" in page and "Confusion matrix" in page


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


def test_evaluate_compares_decoders_on_a_page(track_file, tmp_path):
    options = (
        "--decoder",
        "sorted",
        "--decoder",
        "mua",
        "--fold",
        4,
        "--report",
        tmp_path / "r.html",
    )
    result = cli_json("evaluate", track_file, *options)
    assert f"{result['mua']['median_error_cm']:.2f}" in (tmp_path / "r.html").read_text("utf-8")
    assert result["sorted"]["mean_error_cm"] < result["mua"]["mean_error_cm"]


def test_the_python_examples_run(track_file, tmp_path, monkeypatch):
    shutil.copy(track_file, tmp_path / "rat.npz")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text("utf-8"), re.S
    ):
        exec(example, names)
    assert np.nanmedian(names["errors"]) < 10 and names["estimates"]
