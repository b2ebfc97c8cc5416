"""The table openephysflatbuffer.ContinuousData."""

import struct
from dataclasses import dataclass
from typing import Any

import flatbuffers
import numpy as np
from flatbuffers import number_types
from flatbuffers.table import Table

from placeloop.extend import MAX_CHANNELS, Array

_SAMPLES, _CODES, _STREAM, _CHANNELS, _COUNT, _FIRST, _TIMESTAMP, _NUMBER, _RATE = range(9)


@dataclass(frozen=True)
class Packet:
    """`data` is (channels, samples). `codes` is each sample's TTL lines as bits, or empty."""

    number: int
    first: int
    rate: float
    data: Array
    codes: Array
    stream: str = "placeloop"


def decode(raw: Any) -> Packet | None:
    """None if it is not such a message. The arrays are views of `raw`."""
    try:
        table = Table(raw, struct.unpack_from("<I", raw)[0])

        def scalar(slot: int, flags: Any) -> int:
            return int(table.GetSlot(4 + 2 * slot, 0, flags))

        def vector(slot: int, flags: Any) -> Array:
            offset = table.Offset(4 + 2 * slot)
            return table.GetVectorAsNumpy(flags, offset) if offset else np.zeros(0, np.uint16)

        channels, count, rate = (
            scalar(each, number_types.Uint32Flags) for each in (_CHANNELS, _COUNT, _RATE)
        )
        number, first = (scalar(each, number_types.Uint64Flags) for each in (_NUMBER, _FIRST))
        data = vector(_SAMPLES, number_types.Float32Flags).reshape(channels, count)
        codes = vector(_CODES, number_types.Uint16Flags)[:count]
        name = table.Offset(4 + 2 * _STREAM)
        stream = table.String(table.Pos + name).decode(errors="replace") if name else ""
    except (struct.error, ValueError, TypeError, OverflowError):
        return None
    valid = channels <= MAX_CHANNELS and 1 <= rate <= 1e6 and first <= 2**46
    return Packet(number, first, float(rate), data, codes, stream) if valid else None


def encode(packet: Packet, seconds: float) -> bytearray:
    builder = flatbuffers.Builder(packet.data.nbytes + packet.codes.nbytes + 256)
    vectors = {
        _SAMPLES: builder.CreateNumpyVector(packet.data.astype("<f4", copy=False).ravel()),
        _CODES: builder.CreateNumpyVector(packet.codes.astype("<u2")),
        _STREAM: builder.CreateString(packet.stream),
    }
    builder.StartObject(_RATE + 1)
    for slot, offset in vectors.items():
        builder.PrependUOffsetTRelativeSlot(slot, offset, 0)
    for slot, value in zip(
        (_CHANNELS, _COUNT, _RATE), (*packet.data.shape, int(packet.rate)), strict=True
    ):
        builder.PrependUint32Slot(slot, value, 0)
    builder.PrependUint64Slot(_FIRST, packet.first, 0)
    builder.PrependUint64Slot(_NUMBER, packet.number, 0)
    builder.PrependFloat64Slot(_TIMESTAMP, seconds, 0.0)
    builder.Finish(builder.EndObject())
    return builder.Output()
