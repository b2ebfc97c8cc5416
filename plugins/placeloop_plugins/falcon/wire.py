"""The table openephysflatbuffer.ContinuousData."""

import struct
from typing import Any

import flatbuffers
import numpy as np
from msgspec import Struct

from placeloop.extend import MAX_CHANNELS, Array

_SAMPLES, _CODES, _STREAM, _CHANNELS, _COUNT, _FIRST, _TIMESTAMP, _NUMBER, _RATE = range(9)
_U16, _U32, _I32, _U64 = (struct.Struct(f"<{code}").unpack_from for code in "HIiQ")
_FLOATS, _WORDS, _BYTES = map(np.dtype, ("<f4", "<u2", "u1"))


class Packet(Struct, frozen=True):
    """`data` is (channels, samples). `codes` is each sample's TTL lines as bits, or empty."""

    number: int
    first: int
    rate: float
    data: Array
    codes: Array
    stream: str = "placeloop"


def decode(raw: Any) -> Packet | None:
    """None if it is not such a message. The arrays are views of `raw`.

    The table is read by hand, since the library's reader takes as long as detecting its spikes.
    """
    try:
        (table,) = _U32(raw)
        index = table - _I32(raw, table)[0]
        fields = min(_U16(raw, index)[0] // 2 - 2, _RATE + 1)
        at = struct.unpack_from(f"<{fields}H", raw, index + 4) + (0,) * (_RATE + 1)

        def scalar(slot: int, unpack: Any) -> int:
            return unpack(raw, table + at[slot])[0] if at[slot] else 0

        def vector(slot: int, kind: np.dtype[Any]) -> Array:
            if not at[slot]:
                return np.zeros(0, kind)
            start = table + at[slot] + scalar(slot, _U32)
            return np.frombuffer(raw, kind, _U32(raw, start)[0], start + 4)

        channels, count, rate = scalar(_CHANNELS, _U32), scalar(_COUNT, _U32), scalar(_RATE, _U32)
        number, first = scalar(_NUMBER, _U64), scalar(_FIRST, _U64)
        data = vector(_SAMPLES, _FLOATS).reshape(channels, count)
        codes = vector(_CODES, _WORDS)[:count]
        stream = vector(_STREAM, _BYTES).tobytes().decode(errors="replace")
    except (struct.error, ValueError, TypeError, OverflowError):
        return None
    valid = index >= 0 and channels <= MAX_CHANNELS and 1 <= rate <= 1e6 and first <= 2**46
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
