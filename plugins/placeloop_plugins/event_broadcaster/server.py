"""A recording's spikes and TTL edges as an Event Broadcaster would send them."""

import json
import math
from collections.abc import Iterator
from typing import Any

from placeloop.extend import InputError, Recording, Spikes, Ttl, play
from placeloop_plugins.serving import (
    BLOCK_S,
    SPIKE_RATE_HZ,
    Edges,
    Messages,
    Server,
    electrode_name,
)

_TTL, _SPIKE = b"\0\0", b"\1\0"


class EventBroadcasterServer(Server):
    plugin = "Event Broadcaster"

    def blocks(self, recording: Recording) -> tuple[float, Iterator[tuple[float, Messages]]]:
        if not len(recording.spikes):
            raise InputError(f"{recording.path}: has no spikes for an Event Broadcaster to send.")
        return recording.span()[0], _blocks(recording, self.edges)


def _blocks(recording: Recording, edges: Edges) -> Iterator[tuple[float, Messages]]:
    start = recording.span()[0]
    for *items, clock in play(recording, *recording.span(), BLOCK_S, with_signal=False):
        messages, end = [], getattr(clock, "time")  # noqa: B009
        for item in [*edges(start, end), *items]:
            if isinstance(item, Ttl):
                details = {"channel_name": "TTL", "line": item.line - 1, "state": item.high}
                messages.append([_TTL, _encode("ttl", item.source, item.time, details)])
            elif isinstance(item, Spikes):
                messages += [
                    _spike(recording, item, row) for row in item.groups.argsort(kind="stable")
                ]
        yield (start := end), messages


def _spike(recording: Recording, spikes: Spikes, row: int) -> list[bytes]:
    group = int(spikes.groups[row])
    marks = [each for each in spikes.marks[row].tolist() if math.isfinite(each)]
    details = {
        "electrode": electrode_name(recording, group),
        "num_channels": len(marks),
        "sorted_id": int(spikes.units[row]) + 1,
        **{f"amp{number}": mark for number, mark in enumerate(marks, 1)},
    }
    return [_SPIKE, _encode("spike", 102, float(spikes.times[row]), details)]


def _encode(kind: str, node: int, time: float, details: dict[str, Any]) -> bytes:
    common = {
        "event_type": kind,
        "stream": "placeloop",
        "source_node": node,
        "sample_rate": SPIKE_RATE_HZ,
    }
    return json.dumps({**common, "sample_number": round(time * SPIKE_RATE_HZ), **details}).encode()
