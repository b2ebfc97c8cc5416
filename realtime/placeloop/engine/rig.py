"""The tables that describe the rig. Plugins extend the first three with their own keys."""

from typing import Annotated, Literal

from pydantic import Field

from placeloop.core.settings import Section, TcpAddress

Line = Annotated[int, Field(ge=1, le=256)]


class SourceSettings(Section):
    kind: str
    spikes: Literal["stream", "detect"] = "stream"


class TrackerSettings(Section):
    kind: str
    camera_delay_ms: Annotated[float, Field(ge=0, le=1000)] = 0.0


class OutputSettings(Section):
    kind: str
    pulse_ms: Annotated[float, Field(ge=0.1, le=10_000)] = 10.0
    loopback_line: Line | None = None


class PublishConfig(Section):
    address: TcpAddress = "tcp://127.0.0.1:5570"
