"""The LSTM decoder on entire spiking activity, which needs no spike to be detected."""

from collections import deque

import numpy as np

from placeloop.core.errors import InputError
from placeloop.core.messages import Block, Estimate, Features, Spikes
from placeloop.decoders.lstm.decoder import LstmDecoder
from placeloop.decoders.lstm.inputs import SpikeInputs
from placeloop.decoders.lstm.settings import LstmConfig
from placeloop.decoders.network import Bundle
from placeloop.spaces import Space


class EsaLstmDecoder(LstmDecoder):
    """Each step reads the newest window of ESA. A step without one counts as hidden."""

    def __init__(self, bundle: Bundle[LstmConfig, SpikeInputs], space: Space) -> None:
        if not (bundle.inputs.esa and bundle.signal):
            raise InputError(f"{bundle.config.model}: has lost its channels; train it again.")
        self._esa, self._signal = bundle.inputs.esa, bundle.signal
        self._stage = self._esa.stage(self._signal.channels)
        self._windows: deque[Features] = deque()
        super().__init__(bundle, space)

    def push(self, block: Block) -> None:
        if self._windows and self._windows[-1].time > block.time + 1e-6:
            self._windows.clear()  # another pass over a recording has begun
        if self._signal.is_within(block):
            self._windows.extend(self._stage.push(block))

    def step(self, time: float, spikes: Spikes, hidden_s: float) -> Estimate:
        newest = None
        while self._windows and self._windows[0].time < time + 1e-6:
            newest = self._windows.popleft()
        if newest is None:
            return super().step(time, Spikes.of(), self.step_s)
        counted = self._esa.spikes(np.array([time]), np.array([newest.values]))
        return super().step(time, counted, self.step_s if hidden_s else 0.0)
