"""Stand-ins for Open Ephys' HTTP server and senders, and what a real one was heard to send."""

import base64
import contextlib
import gzip
import json
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import zmq

from tests.helpers import Background, tcp

CAPTURES = "open-ephys/gui-1.0.1-falcon"


def captured(data, name):
    """Each message's time and frames."""
    with gzip.open(data / CAPTURES / "falcon-and-broadcaster" / f"{name}.jsonl.gz") as lines:
        rows = map(json.loads, lines)
        return [(row["t"], list(map(base64.b64decode, row["frames"]))) for row in rows]


def real_replies(data, chain=None):
    """By route. Of the other chains, only the processors were captured."""
    folder = data / CAPTURES / "http"
    if chain:
        return {"/api/processors": json.loads((folder / f"processors-{chain}.json").read_text())}
    exchanges = json.loads((folder / "exchanges.json").read_text())
    answered = (each for each in exchanges if (each["method"], each["status"]) == ("GET", 200))
    return {each["path"]: json.loads(each["reply"]) for each in answered}


def chain_of(*names):
    streams = [{"name": "rat", "channel_count": 16, "sample_rate": 30_000.0}]
    processors = [
        {"id": node, "name": name, "predecessor": node - 1, "parameters": [], "streams": streams}
        for node, name in enumerate(names, 100)
    ]
    return {"/api/processors": {"processors": processors}}


class Gui(Background):
    """`before` is called with each request's handler, and may answer in its place."""

    def __init__(self, replies, mode="ACQUIRE", port=0):
        self.replies, self.mode, self.puts, self.before = replies, mode, [], lambda _: None
        gui = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                if not gui.before(self):
                    self.answer()

            def do_PUT(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                gui.before(self)
                gui.puts += body.values()
                gui.mode = body.get("mode", gui.mode)
                if gui.mode == "RECORD" and "Record Node" not in str(gui.replies):
                    gui.mode = "ACQUIRE"
                self.answer()

            def answer(self):
                status = {f"/api/{route}": {"mode": gui.mode} for route in ("status", "message")}
                reply = {**gui.replies, **status}.get(self.path)
                self.send_response(200 if reply else 404)
                self.end_headers()
                self.wfile.write(json.dumps(reply).encode())

            def handle(self):
                with contextlib.suppress(ConnectionError):
                    super().handle()

            def log_message(self, *_):
                pass

        server = HTTPServer(("127.0.0.1", port), Handler)
        server.timeout, self.port = 0.01, server.server_port
        self.address = f"http://127.0.0.1:{self.port}"
        self.step, self.close = server.handle_request, server.server_close


class Sender(Background):
    """Publishes (time, frames) on time, from when it has a subscriber."""

    def __init__(self, messages):
        self.address, self._messages, self._began = tcp(), list(messages)[::-1], None
        self._socket = zmq.Context.instance().socket(zmq.XPUB)
        self._socket.sndhwm = 0
        self._socket.bind(self.address)

    def step(self):
        if self._began is None:
            self._began = time.perf_counter() if self._socket.poll(10) else None
        elif self._messages:
            due, frames = self._messages.pop()
            if (wait := self._began + due - time.perf_counter()) > 0.001:
                time.sleep(wait)
            self._socket.send_multipart(frames)
        else:
            time.sleep(0.01)

    def close(self):
        self._socket.close(0)


def broadcast(kind, sample, **details):
    """A message of the Event Broadcaster."""
    event = {"event_type": kind, "stream": "rat", "source_node": 107, "sample_rate": 30_000.0}
    if kind == "spike":
        event |= {"electrode": "Tetrode 1", "num_channels": 1, "amp1": 80}
    body = json.dumps({**event, "sample_number": sample, **details}).encode()
    return [b"\1\0" if kind == "spike" else b"\0\0", body]
