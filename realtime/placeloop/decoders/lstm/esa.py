"""Entire spiking activity (ESA) as the LSTM's input, for which no spike need be detected."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from placeloop.core.messages import Array, Block, Features, Spikes
from placeloop.core.settings import validate
from placeloop.decoders.channel_identity import ChannelIdentity
from placeloop.decoders.decoder import Step
from placeloop.decoders.network import SignalFacts
from placeloop.signal.feature_settings import FeatureConfig
from placeloop.signal.spiking import InferredSpiking, MeasuredSpiking, SpikingModel, Stage

_MAX_COUNT = 100


@dataclass(frozen=True)
class EsaCounts:
    """ESA as if it were spike counts: round((ESA - floor) / quantum) a step, for each channel.

    It is measured as `settings` say, unless there is a `model` to infer it.
    """

    settings: dict[str, Any]
    model: SpikingModel | None
    floors: list[float]
    quanta: list[float]

    def stage(self, channels: list[int]) -> Stage:
        if self.model:
            return InferredSpiking(self.model)
        return MeasuredSpiking(validate(FeatureConfig, self.settings, "the model"), channels)

    def spikes(self, times: Array, esa: Array) -> Spikes:
        """Each channel is a group with one unit. `esa` has a row for each time."""
        counts = np.rint((np.nan_to_num(esa) - self.floors) / self.quanta).clip(0, _MAX_COUNT)
        rows, groups = np.divmod(
            np.repeat(np.arange(counts.size), counts.astype(int).ravel()), len(self.floors)
        )
        return Spikes.of(times[rows], groups, units=np.zeros(len(rows)))


class EsaFeed:
    """Each step reads the newest window of ESA. A step without one counts as hidden."""

    def __init__(
        self,
        esa: EsaCounts,
        signal: SignalFacts | None,
        step_s: float,
        rates_hz: Mapping[int, float],
    ) -> None:
        if signal is None:
            raise ValueError("it has lost its channels")
        self._esa, self._signal, self._step_s = esa, signal, step_s
        self._stage = esa.stage(signal.channels)
        counts = [rates_hz.get(row, 0.0) * step_s for row in range(len(esa.floors))]
        usual = np.add(esa.floors, np.multiply(esa.quanta, counts))
        self.identity = ChannelIdentity(usual[:, None])
        self._windows: deque[Features] = deque()

    def push(self, block: Block) -> None:
        if self._windows and self._windows[-1].time > block.time + 1e-6:
            self._windows.clear()  # another pass over a recording has begun
        if self._signal.is_within(block):
            self._windows.extend(self._stage.push(block))

    def counted(self, step: Step) -> Step:
        newest = None
        while self._windows and self._windows[0].time < step.time + 1e-6:
            newest = self._windows.popleft()
        if newest is None:
            return Step(step.time, Spikes.of(), self._step_s)
        if not step.hidden_s:
            self.identity.observe(np.array(newest.values)[:, None], self._step_s)
        spikes = self._esa.spikes(np.array([step.time]), np.array([newest.values]))
        return Step(step.time, spikes, self._step_s if step.hidden_s else 0.0)
