"""A rig whose stimulus is wired back to line 5, where it shows one block later."""

import time

import numpy as np
import pytest
import zmq

from placeloop.storage.run import Run
from placeloop_plugins.open_ephys.wire import Encoder
from tests.helpers import Background, NetworkEvents, cli, finish, tcp

BLOCK = 1500


class WiredRig(Background):
    def __init__(self, laser):
        self.address, self._laser = tcp(), laser
        self._socket = zmq.Context.instance().socket(zmq.PUB)
        self._socket.bind(self.address)
        self._encoder, self._sample, self._echoed, self._pending = Encoder("rig"), 0, 0, []
        self._began = time.perf_counter()

    def step(self):
        time.sleep(max(self._began + (self._sample + BLOCK) / 30_000 - time.perf_counter(), 0))
        messages = [self._encoder.ttl(100, 0, True, self._sample)]
        messages += [self._encoder.ttl(100, 4, True, self._sample) for _ in self._pending]
        fired = sum(self._laser.states)
        self._pending, self._echoed = range(self._echoed, fired), fired
        for frames in [*messages, self._encoder.data(0, self._sample, 30_000, np.zeros(BLOCK))]:
            self._socket.send_multipart(frames)
        self._sample += BLOCK

    def close(self):
        self._socket.close(0)


@pytest.fixture
def config(tmp_path):
    with NetworkEvents() as laser, WiredRig(laser) as rig:
        (tmp_path / "rig.toml").write_text(
            f"""decoders = []
            source = {{ address = "{rig.address}", heartbeat = false }}
            position = {{ kind = "none" }}
            publish = {{ address = "{tcp()}" }}
            triggers = [{{ kind = "ttl", line = 1, lockout_s = 0.5, outputs = ["laser"] }}]
            [outputs.laser]
            kind = "network-events"
            address = "{laser.address}"
            loopback_line = 5
            timeout_ms = 2000
            [interlock]
            max_delay_ms = 300
            """
        )
        yield tmp_path / "rig.toml", laser


def test_pulse_fires_once_and_measures_the_delay(config):
    path, laser = config
    result = cli("pulse", path, "laser")
    assert result.code == 0 and float(result.out.split()[-2]) in (50, 100)
    assert sum(laser.states) == 1 and laser.states[-1] == 0
    assert cli("pulse", path, "lazer").code == 2


def test_a_run_measures_it_too(config, processes, tmp_path):
    output = finish(
        processes.start("run", config[0], "--arm", "--headless", "--duration", 3, "--out", "run")
    )
    delays = [each["delay_ms"] for each in Run(tmp_path / "run").logged("echo")]
    assert "Loop delay" in output and len(delays) >= 3
    assert 50 <= np.median(delays) <= 105


def test_a_loopback_on_the_outputs_own_line_is_refused(config):
    path, laser = config
    path.write_text(path.read_text().replace("loopback_line = 5", "loopback_line = 1"))
    result = cli("pulse", path, "laser")
    assert result.code == 2 and "without any wire" in result.err and not laser.states
