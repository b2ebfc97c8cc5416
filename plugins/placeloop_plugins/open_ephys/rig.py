"""Open Ephys' HTTP API.

open-ephys-python-tools' client sets no timeout, and hides a refused connection behind another
error, so the few routes are called here.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPException
from typing import Any

from placeloop.extend import RigFacts, RunError, split_address
from placeloop_plugins.open_ephys.source import OpenEphysSettings

_PORT = 37497
_TIMEOUT_S = 3.0
_MAX_BYTES = 10_000_000


class OpenEphysRig:
    def __init__(self, settings: OpenEphysSettings) -> None:
        self.address = (
            settings.http_address or f"http://{split_address(settings.address)[0]}:{_PORT}"
        )

    def describe(self) -> RigFacts:
        try:
            return self._facts(self._call("GET", "processors")["processors"])
        except (LookupError, TypeError, ValueError) as error:
            raise RunError(
                f"{self.address} does not answer as Open Ephys does ({error!r})"
            ) from error

    @contextmanager
    def recording(self, say: Callable[[str], None]) -> Iterator[None]:
        """Record meanwhile. A recording that was already going on is left alone."""
        if self._call("GET", "status").get("mode") == "RECORD":
            say("Open Ephys is recording already, and will be left so.")
            yield
            return
        self._set_mode("RECORD")
        try:
            yield
        finally:
            try:
                if self._call("GET", "status").get("mode") == "RECORD":
                    self._set_mode("ACQUIRE")
            except RunError as error:
                say(f"WARNING: stop the recording by hand: {error}")

    def _facts(self, processors: list[Any]) -> RigFacts:
        by_id, host = {each["id"]: each for each in processors}, split_address(self.address)[0]

        def address_of(name: str, key: str) -> str | None:
            found = (each for each in processors if each["name"] == name)
            parameters = [parameter for each in found for parameter in each["parameters"]]
            ports = [int(each["value"]) for each in parameters if each["name"] == key]
            return f"tcp://{host}:{ports[0]}" if ports else None

        sender = next((each for each in processors if each["name"] == "ZMQ Interface"), None)
        chain = [sender] if sender else []
        while chain and chain[-1].get("predecessor") in by_id and len(chain) <= len(processors):
            chain.append(by_id[chain[-1]["predecessor"]])
        streams = (sender or (processors or [{}])[-1]).get("streams", ())
        return RigFacts(
            streams=[
                (str(each["name"]), int(each["channel_count"]), float(each["sample_rate"]))
                for each in streams
            ],
            data_address=address_of("ZMQ Interface", "data_port"),
            sends_spikes=any(each["name"] == "Spike Detector" for each in chain),
            events_address=address_of("Network Events", "port"),
        )

    def _set_mode(self, mode: str) -> None:
        if (found := self._call("PUT", "status", {"mode": mode}).get("mode")) != mode:
            raise RunError(
                f"Open Ephys stayed in mode {found} when asked for {mode}; check that its chain "
                "has a Record Node, or remove record under [source]."
            )

    def _call(self, method: str, route: str, body: Any = None) -> dict[str, Any]:
        try:
            with closing(HTTPConnection(*split_address(self.address), _TIMEOUT_S)) as connection:
                headers = {"Content-Type": "application/json"}
                connection.request(method, f"/api/{route}", body and json.dumps(body), headers)
                return dict(json.loads(connection.getresponse().read(_MAX_BYTES)))
        except (OSError, HTTPException, ValueError, TypeError, RecursionError) as error:
            raise RunError(
                f"Open Ephys does not answer on {self.address} ({error}). Start it, and enable "
                "its HTTP server in the File menu."
            ) from error
