"""The engine as a run uses it: with its side lanes, its saved models and a check of the stream."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from placeloop.core.messages import Block, Message, Product, Spikes
from placeloop.engine.assembly import Assembly
from placeloop.live.model_saver import ModelSaver
from placeloop.live.side_lane import SideLanes

_CHECKED_S = 5.0  # how long the stream is compared with what the models were trained on


class Decoding:
    def __init__(self, assembly: Assembly, out: Path, real_time: bool) -> None:
        self.decoders = assembly.decoders
        self.lanes = SideLanes(assembly.decoders, real_time)
        self.engine = replace(assembly, decoders=self.lanes.decoders).engine(phased=True)
        self.saver = ModelSaver(assembly, out)
        self._signal_checked = False

    def push(self, messages: Sequence[Message], start: float | None) -> list[Product]:
        """Raises an InputError if a stream that began at `start` does not fit a model."""
        products = [each for message in messages for each in self.engine.push(message)]
        if self.engine.time - (start or 0) < _CHECKED_S:
            self._check([*(each for each in messages if isinstance(each, Block)), *products])
        return products

    def use_idle_time(self) -> None:
        self.engine.prepare()
        self.lanes.release()

    def _check(self, items: list[Block | Product]) -> None:
        for item in items:
            if isinstance(item, Block) and not item.stream and not self._signal_checked:
                self._signal_checked = True
                for decoder in self.decoders:
                    decoder.check_signal(item.rate, item.channels)
            elif isinstance(item, Spikes):
                for decoder in self.decoders:
                    decoder.check_spikes(item)
