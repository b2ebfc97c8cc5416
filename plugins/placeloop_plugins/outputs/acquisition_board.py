"""A digital output of the Open Ephys acquisition board, through the GUI's HTTP API."""

import json
from http.client import HTTPConnection, HTTPException
from typing import Annotated, Any

from pydantic import Field

from placeloop.extend import HttpAddress, OutputSettings, Stimulus, split_address


class AcquisitionBoardSettings(OutputSettings):
    address: HttpAddress = "http://127.0.0.1:37497"
    # The board silently ignores anything outside these ranges.
    line: Annotated[int, Field(ge=1, le=8)] = 1
    pulse_ms: Annotated[float, Field(ge=10, le=5000, multiple_of=1)] = 10.0
    timeout_ms: Annotated[int, Field(ge=10, le=5000)] = 500


class AcquisitionBoardOutput:
    Settings = AcquisitionBoardSettings
    self_timed = True

    def __init__(self, settings: AcquisitionBoardSettings) -> None:
        self._settings = settings

    def open(self) -> None:
        self.probe()

    def pulse(self, stimulus: Stimulus) -> None:
        text = f"ACQBOARD TRIGGER {self._settings.line} {self._settings.pulse_ms:.0f}"
        self._request("PUT", "/api/message", {"text": text})

    def low(self) -> None:
        """The board ends its own pulse, and has no command to end it sooner."""

    def probe(self) -> None:
        if json.loads(self._request("GET", "/api/status")).get("mode") not in ("ACQUIRE", "RECORD"):
            raise OSError("Open Ephys is not acquiring, so the board would ignore a trigger")

    def close(self) -> None:
        """Each request has its own connection: the GUI drops idle ones."""

    def _request(self, method: str, route: str, body: Any = None) -> bytes:
        address = self._settings.address
        connection = HTTPConnection(*split_address(address), self._settings.timeout_ms / 1000)
        try:
            payload = None if body is None else json.dumps(body).encode()
            connection.request(method, route, payload, {"Content-Type": "application/json"})
            response = connection.getresponse()
            if response.status != 200:
                raise OSError(f"status {response.status}")
            return response.read(65_536)
        except (OSError, HTTPException) as error:
            raise OSError(
                f"Open Ephys' HTTP server at {address} failed ({error}); is it on?"
            ) from error
        finally:
            connection.close()
