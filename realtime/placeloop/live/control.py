"""The operator's commands. They can fire a laser, so beyond loopback they need CURVE keys."""

import json
import secrets
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import msgspec
import zmq
from zmq.auth import load_certificate
from zmq.utils import z85

from placeloop.core.errors import InputError, RunError
from placeloop.core.settings import split_address
from placeloop.engine.access import ControlConfig
from placeloop.engine.rig.output import NotSentError
from placeloop.live.status import Announcement, Status

_Plain = Literal[
    "arm", "disarm", "freeze", "resume", "stop", "save", "note", "set", "pause", "play", "speed"
]
_Named = Literal["phase", "on", "off", "fire"]
NAMED_ACTIONS = get_args(_Named)
ACTIONS = (*get_args(_Plain), *NAMED_ACTIONS)
Remark = str | Future[str] | None
_TIMEOUT_MS = 3000
_EVENTS = int(zmq.EVENTS)


class NoAnswerError(RunError):
    """A command went unconfirmed."""


class Request(msgspec.Struct, frozen=True, omit_defaults=True):
    """`run` guards against reaching another run than the one that is being watched."""

    action: _Plain | _Named
    text: Annotated[str, msgspec.Meta(max_length=2000)] = ""
    values: dict[str, Any] = {}
    speed: Annotated[float, msgspec.Meta(gt=0, le=1e6)] | None = None
    run: str | None = None
    name: str = ""


def read_key(path: Path, secret: bool = False) -> tuple[bytes, bytes]:
    try:
        public, private = load_certificate(path)
        if len(public) != 40 or (secret and len(private or b"") != 40):
            raise ValueError("it holds no such key")
    except (OSError, ValueError, IndexError) as error:
        ending = ".key_secret" if secret else ".key"
        raise InputError(f'{path}: not a {ending} file from "placeloop keys" ({error}).') from error
    return public, private or b""


class _KnownClients:
    """Answers ZMQ's question whether a client may connect (ZAP, RFC 27).

    pyzmq's own authenticator runs on asyncio, which on Windows cannot wait for ZMQ unaided.
    """

    def __init__(self, context: zmq.Context, paths: list[Path]) -> None:
        self._keys = {read_key(path)[0] for path in paths}
        self.socket = context.socket(zmq.REP)
        self.socket.linger = 0
        self.socket.bind("inproc://zeromq.zap.01")

    def serve(self) -> None:
        if not _has_request(self.socket):
            return
        version, number, _, _, _, mechanism, *credentials = self.socket.recv_multipart()
        known = mechanism == b"CURVE" and z85.encode(credentials[0]) in self._keys
        self.socket.send_multipart([version, number, b"200" if known else b"400", b"", b"", b""])

    def close(self) -> None:
        self.socket.close()


def _has_request(socket: zmq.Socket) -> bool:
    return bool(socket.get(_EVENTS) & 1)  # type: ignore[operator]


class ControlServer:
    """Always listens on loopback. `announcement` is what the `status` topic says of it.

    To a client it is a REP socket. It is a ROUTER, so that a reply that waits for a stimulus' fate
    holds up no disarm.
    """

    def __init__(self, context: zmq.Context, config: ControlConfig) -> None:
        self._context = context
        self._clients: _KnownClients | None = None
        self._sockets: list[zmq.Socket] = []
        self._waiting: list[tuple[zmq.Socket, list[bytes], Future[Any]]] = []
        plain = None if config.secret_key else config.address
        local, port = self._listen(plain or "tcp://127.0.0.1:*"), None
        if config.secret_key and config.address:
            keys = read_key(config.secret_key, True)
            self._clients = _KnownClients(context, config.client_keys)  # else any key would do
            port = split_address(self._listen(config.address, keys))[1]
        self.announcement = Announcement(secrets.token_hex(8), local, port)

    @property
    def sockets(self) -> list[zmq.Socket]:
        """All that `serve` looks at."""
        return self._sockets + ([self._clients.socket] if self._clients else [])

    def serve(self, obey: Callable[[Request], Remark]) -> None:
        """Answer the requests that are waiting. `obey` may return a remark, or promise one."""
        if self._clients:
            self._clients.serve()
        for socket in filter(_has_request, self._sockets):
            frames = socket.recv_multipart()
            if b"" in frames[:-1]:  # what follows the route
                body = frames.index(b"") + 1
                self._waiting.append((socket, frames[:body], self._answer(frames[body], obey)))
        if self._waiting:
            self._reply()

    def _answer(self, body: bytes, obey: Callable[[Request], Remark]) -> Future[Any]:
        answer: Future[Any] = Future()
        try:
            request = msgspec.json.decode(body, type=Request)
            if request.run not in (None, self.announcement.id):
                raise InputError("this is another run than the one that was meant.")
            if isinstance(remark := obey(request), Future):
                return remark
            answer.set_result(remark)
        except (
            InputError,
            NotSentError,
            msgspec.DecodeError,
            UnicodeError,
            RecursionError,
        ) as error:
            answer.set_exception(error)
        return answer

    def _reply(self) -> None:
        for each in [each for each in self._waiting if each[2].done()]:
            self._waiting.remove(each)
            socket, route, answer = each
            if error := answer.exception():
                held = {"sent": False} if isinstance(error, NotSentError) else {}
                reply = {"ok": False, "error": str(error), **held}
            else:
                reply = {"ok": True, "remark": answer.result()}
            socket.send_multipart([*route, json.dumps(reply).encode()])

    def close(self) -> None:
        self._reply()
        for socket in self._sockets:
            socket.close()
        if self._clients:
            self._clients.close()

    def _listen(self, address: str, keys: tuple[bytes, bytes] | None = None) -> str:
        socket = self._context.socket(zmq.ROUTER)
        socket.linger, socket.maxmsgsize = 200, 65_536
        self._sockets.append(socket)
        if keys:
            socket.curve_publickey, socket.curve_secretkey = keys
            socket.curve_server = True
            socket.zap_domain = b"control"
        try:
            socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot listen for commands on {address} ({error.strerror}); change the address "
                "under [control]."
            ) from error
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)


class ControlClient:
    """Commands the run that publishes on `address`. From another computer it needs both keys."""

    def __init__(self, address: str, key: Path | None = None, rig_key: Path | None = None) -> None:
        if bool(key) != bool(rig_key):
            raise InputError("give --key and --rig-key together.")
        self.address = address
        self._keys = (*read_key(key, True), read_key(rig_key)[0]) if key and rig_key else None

    def find_run(self, detail: Any = Announcement) -> Any:
        """Its next status, as an `Announcement` or a whole `Status`."""
        with zmq.Context() as context, context.socket(zmq.SUB) as socket:
            socket.linger = 0
            socket.subscribe(b"status")
            socket.connect(self.address)
            if not socket.poll(_TIMEOUT_MS):
                raise RunError(
                    f"no run is publishing on {self.address}; start one, or give its address."
                )
            return msgspec.json.decode(socket.recv_multipart()[1], type=detail)

    def send(self, run: Announcement | Status, action: str, **details: Any) -> str | None:
        host, port = "127.0.0.1", split_address(run.control)[1]
        with zmq.Context() as context, context.socket(zmq.REQ) as socket:
            socket.linger = 0
            if self._keys:
                if run.remote_control_port is None:
                    raise RunError("the run takes no keys; add them to its [control] table.")
                host, port = split_address(self.address)[0], run.remote_control_port
                socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._keys
            socket.connect(f"tcp://{host}:{port}")
            socket.send_json({"action": action, "run": run.id, **details})
            if not socket.poll(_TIMEOUT_MS):
                raise NoAnswerError(
                    f'the run did not confirm "{action}", and may or may not have obeyed. From '
                    "another computer it needs --key "
                    "and --rig-key, as its [control] table has them."
                )
            reply = json.loads(socket.recv())
        if not reply["ok"]:
            raise (NotSentError if "sent" in reply else InputError)(reply["error"])
        return reply["remark"]
