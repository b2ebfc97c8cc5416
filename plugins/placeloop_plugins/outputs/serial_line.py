"""A pin of an Arduino that runs placeloop_pulse.ino, which lies beside this file."""

import time
from typing import Annotated

from pydantic import Field

from placeloop.extend import OutputSettings, Stimulus

try:
    import serial
except ImportError as error:
    raise ImportError(f"{error}; install placeloop with its hardware extra") from error

_BAUD = 115_200
_TIMEOUT_S = 0.25
_BOOT_S = 3.0  # opening the port restarts most Arduinos


class SerialSettings(OutputSettings):
    port: str
    pin: Annotated[int, Field(ge=2, le=13)] = 13


class SerialOutput:
    Settings = SerialSettings
    self_timed = True

    def __init__(self, settings: SerialSettings) -> None:
        self._settings = settings

    def open(self) -> None:
        self._port = serial.Serial(
            self._settings.port, _BAUD, timeout=_TIMEOUT_S, write_timeout=_TIMEOUT_S
        )
        deadline = time.monotonic() + _BOOT_S
        while True:
            try:
                return self.probe()
            except TimeoutError:
                if time.monotonic() > deadline:
                    raise

    def pulse(self, stimulus: Stimulus) -> None:
        self._command(f"PULSE {self._settings.pin} {self._settings.pulse_ms * 1000:.0f}")

    def low(self) -> None:
        self._command("LOW")

    def probe(self) -> None:
        self._command("PING")

    def close(self) -> None:
        self._port.close()

    def _command(self, line: str) -> None:
        self._port.reset_input_buffer()
        self._port.write(f"{line}\n".encode())
        if self._port.readline(80).strip() != f"OK {line}".encode():
            raise TimeoutError(
                f"the board on {self._settings.port} did not confirm {line}; check its cable, and "
                "that it runs placeloop_pulse.ino"
            )
