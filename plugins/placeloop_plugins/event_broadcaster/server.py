"""A recording's spikes and TTL edges as an Event Broadcaster would send them."""

import json
import math
from collections.abc import Iterator
from typing import Any

from placeloop.extend import InputError, Recording, Spikes, Ttl, play
from placeloop_plugins.serving import BLOCK_S, Messages, Server, electrode_name

_TTL, _SPIKE = b"\0\0", b"\1\0"
_RATE_HZ = 30_000.0


class EventBroadcasterServer(Server):
    def blocks(self, recording: Recording) -> tuple[float, Iterator[tuple[float, Messages]]]:
        if not len(recording.spikes):
            raise InputError(f"{recording.path}: has no spikes for an Event Broadcaster to send.")
        return recording.span()[0], _blocks(recording)


def _blocks(recording: Recording) -> Iterator[tuple[float, Messages]]:
    for *items, clock in play(recording, *recording.span(), BLOCK_S, with_signal=False):
        messages = []
        for item in items:
            if isinstance(item, Ttl):
                details = {"channel_name": "TTL", "line": item.line - 1, "state": item.high}
                messages.append([_TTL, _encode("ttl", item.source, item.time, details)])
            elif isinstance(item, Spikes):
                messages += [
                    _spike(recording, item, row) for row in item.groups.argsort(kind="stable")
                ]
        yield getattr(clock, "time"), messages  # noqa: B009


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
        "sample_rate": _RATE_HZ,
    }
    return json.dumps({**common, "sample_number": round(time * _RATE_HZ), **details}).encode()
