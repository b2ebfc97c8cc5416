"""Decoding continuous signal with wavelets and a convolutional network (Frey et al. 2021)."""

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from msgspec import Meta

from placeloop.core.errors import InputError
from placeloop.core.messages import Array, Block, Estimate, Spikes
from placeloop.decoders.bayesian.decoder import SETTLE_S, estimate_from
from placeloop.decoders.cnn.frame_graph import FrameGraph
from placeloop.decoders.cnn.settings import CnnConfig
from placeloop.decoders.network import Bundle, SignalFacts
from placeloop.signal.wavelets import Frame, WaveletBank, band_frequencies
from placeloop.spaces import Space, Track

MAX_SCORE = 1e4
_MAX_FLAT_SHARE = 0.5


@dataclass(frozen=True)
class Target:
    """One head. A circular one gives a cosine and a sine, and stands for an angle in radians."""

    name: str
    size: Annotated[int, Meta(ge=1, le=2)]
    circular: bool = False


@dataclass(frozen=True)
class WaveletInputs:
    """score = (power - median) · gain, by channel and band. The gain is 1 / MAD, or 0 if flat."""

    channels: list[int]
    frequencies_hz: list[float]
    medians: list[list[float]]
    gains: list[list[float]]
    targets: list[Target]

    def scores(self, power: Array) -> Array:
        medians, gains = self.tables
        scores = power - medians
        scores *= gains
        return np.clip(scores, -MAX_SCORE, MAX_SCORE, out=scores)

    @cached_property
    def tables(self) -> tuple[Array, Array]:
        return np.array(self.medians, np.float32), np.array(self.gains, np.float32)

    def split(self, outputs: Array) -> dict[str, Array]:
        """The last axis of the graph's outputs, as (..., size) by target; angles have size 1."""
        values, first = {}, 0
        for target in self.targets:
            part, first = outputs[..., first : first + target.size], first + target.size
            values[target.name] = (
                np.arctan2(part[..., 1:], part[..., :1]) if target.circular else part
            )
        return values


class CnnDecoder:
    """The graph's outputs are the targets in turn, and then ln SD of the position's error.

    The posterior is that Gaussian on the space's bins.
    """

    def __init__(self, bundle: Bundle[CnnConfig, WaveletInputs], space: Space) -> None:
        self.bundle, self.config, self._space = bundle, bundle.config, space
        self.name, self.lag_s = self.config.name, bundle.lag_s()
        self._graph = FrameGraph(bundle.graph, self.config.device, self.config.threads)
        self.provider = self._graph.provider
        self._check_fit()
        self._bank = self._new_bank()
        self._signal = SignalFacts(self._bank.rate_hz, self._bank.channels)
        self.step_s = self._bank.step_s
        self._axes = np.ascontiguousarray(space.centers.T, np.float32)
        medians, gains = bundle.inputs.tables
        self._active = ((medians * gains) > 0.1).any(axis=1)  # never silent in training
        self._frames: deque[Frame] = deque()
        self._warm_up()

    def push(self, block: Block) -> None:
        if not self._signal.is_within(block):
            return  # its estimates become overdue, which holds its triggers
        if self._frames and self._frames[-1].time > block.time + 1e-6:
            self._frames.clear()  # another pass over a recording has begun
        self._frames.extend(self._bank.push(block))

    def reset(self) -> None:
        self._graph.reset()
        self._seen_s = 0.0

    def step(self, time: float, spikes: Spikes, hidden_s: float) -> Estimate | None:
        frames, frame = self._frames, None
        while frames and frames[0].time < time + 1e-6:
            frame = frames.popleft()
            if frame.first:
                self.reset()
        if frame is None or frame.time < time - 1e-6:
            return None
        inputs = self.bundle.inputs
        scores = inputs.scores(frame.power)
        # A stimulus would echo through the network for seconds, so it is shown a usual frame.
        outputs = self._graph.run(np.zeros_like(scores) if hidden_s else scores)
        self._seen_s += self.step_s
        flat = frame.power[self._active, 0] < 1e-4 * inputs.tables[0][self._active, 0]
        if not np.isfinite(outputs).all() or flat.sum() > _MAX_FLAT_SHARE * len(flat):
            self.reset()
            outputs = np.nan_to_num(outputs, posinf=0, neginf=0)
        values = inputs.split(outputs)
        point = values.pop("position")
        spread = max(math.exp(min(outputs[-1], 20)), self._space.bin_cm / 2)
        squares = ((self._axes - point[:, None]) ** 2).sum(axis=0)
        posterior = np.exp(np.maximum((squares.min() - squares) / (2 * spread**2), -60))
        posterior /= posterior.sum()
        if isinstance(self._space, Track):
            point = self._axes[:, squares.argmin()]
        return estimate_from(
            posterior,
            self._space,
            time=time,
            decoder=self.name,
            position=tuple(point.clip(self._axes.min(axis=1), self._axes.max(axis=1)).tolist()),
            jump_probability=0.0,
            spikes=0,
            trained=self._seen_s >= SETTLE_S,
            blanked=hidden_s > 0,
            lag_s=self.lag_s,
            targets={name: float(value[0]) for name, value in values.items()},
        )

    def _new_bank(self) -> WaveletBank:
        inputs, signal = self.bundle.inputs, self.bundle.signal
        assert signal is not None
        return WaveletBank(
            signal.rate_hz, inputs.channels, inputs.frequencies_hz, self.config.common_reference
        )

    def _warm_up(self) -> None:
        bank = self._bank
        silence = np.zeros((len(bank.channels), math.ceil(bank.step_s * bank.rate_hz)), np.float32)
        self.reset()
        self.push(Block(0.0, bank.rate_hz, tuple(bank.channels), silence))
        self.step(self.step_s, Spikes.of(), 0.0)
        self._bank = self._new_bank()
        self._frames.clear()
        self.reset()

    def _check_fit(self) -> None:
        inputs, signal, dims = self.bundle.inputs, self.bundle.signal, self._space.centers.shape[1]
        shape = (len(inputs.channels), len(inputs.frequencies_hz))
        rows = [*inputs.medians, *inputs.gains]
        if not (
            signal
            and 1 <= signal.rate_hz <= 1e6
            and np.isin(
                np.round(inputs.frequencies_hz, 6), band_frequencies(signal.rate_hz).round(6)
            ).all()
            and inputs.targets[:1] == [Target("position", dims)]
            and self._graph.frame_shape == shape
            and self._graph.size == sum(target.size for target in inputs.targets) + 1
            and len(inputs.medians) == len(inputs.gains) == shape[0]
            and {len(row) for row in rows} == {shape[1]}
        ):
            raise InputError(
                f"{self.config.model}: its network does not fit a space of {dims} dimension(s) "
                "and its own inputs. Remove [space], or train again."
            )
