import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq

from placeloop.core.errors import RunError
from placeloop.engine.access import ControlConfig
from placeloop.live import control
from tests.helpers import cli, eventually, tcp


def test_keys_are_checked_without_asyncio_or_a_thread(tmp_path, monkeypatch):
    """On Windows, asyncio cannot wait for ZMQ without tornado."""
    monkeypatch.delattr(asyncio, "new_event_loop")
    for name in ("rig", "laptop", "stranger"):
        assert cli("keys", tmp_path / name).code == 0
    config = ControlConfig(
        address=tcp(), secret_key=tmp_path / "rig.key_secret", client_keys=[tmp_path / "laptop.key"]
    )
    obeyed, threads = [], set(threading.enumerate())

    def send(name, action):
        keys = tmp_path / f"{name}.key_secret", tmp_path / "rig.key"
        client = control.ControlClient(config.address, *keys)
        reply = pool.submit(client.send, server.announcement, action)
        eventually(lambda: server.serve(obeyed.append) or reply.done())
        return reply.result()

    with zmq.Context() as context, ThreadPoolExecutor(1) as pool:
        server = control.ControlServer(context, config)
        try:
            assert set(threading.enumerate()) <= threads
            send("laptop", "disarm")
            with monkeypatch.context() as patch, pytest.raises(RunError, match="did not confirm"):
                patch.setattr(control, "_TIMEOUT_MS", 400)
                send("stranger", "arm")
            send("laptop", "stop")
        finally:
            server.close()
    assert [each.action for each in obeyed] == ["disarm", "stop"]
