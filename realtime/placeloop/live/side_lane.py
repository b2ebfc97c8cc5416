"""Slow decoders on threads of their own, so that the loop never waits for them."""

from collections.abc import Sequence

from placeloop.decoding.decoder import Decoder
from placeloop.messages import Estimate


class SideLanes:
    """`decoders` are those to give the engine: the slow ones are replaced by stand-ins."""

    def __init__(self, decoders: Sequence[Decoder], real_time: bool) -> None:
        self.decoders = list(decoders)

    def release(self) -> None:
        """Let the threads start on what the engine has handed over."""

    def collect(self) -> list[Estimate]:
        """The estimates finished since the last call, for the engine."""
        return []

    def behind(self) -> list[str]:
        """The names of the decoders that are not keeping up."""
        return []

    def close(self) -> None:
        pass
