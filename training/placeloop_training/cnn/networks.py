"""The networks, each as Keras layers for training and as ONNX operators for one frame.

Each turns scores of (batch, time, channels, bands) into features of (batch, steps, size).
`steps(length)` says which of the input's frames those belong to.
"""

from typing import Any, Protocol

import numpy as np

from placeloop.for_training import Array
from placeloop_training.backend import keras, tf
from placeloop_training.onnx_graph import Graph

WINDOW = 64
_SPECTRAL_DROPOUT, _TEMPORAL_DROPOUT, _NOISE, _BAND_PENALTY = 0.15, 0.1, 0.2, 2.0
Dense, Conv2D = keras.layers.Dense, keras.layers.Conv2D


class Trunk(Protocol):
    layers: list[Any]
    reach: int  # how many frames an output depends on

    def __call__(self, scores: Any, random: Any = None) -> Any:
        """With a `tf.random.Generator`, training's noise and dropout are added."""

    def penalty(self) -> Any:
        """What is added to the loss."""

    def steps(self, length: int) -> Array: ...

    def to_graph(self, graph: Graph) -> str:
        """The newest frame's features, of (1, size)."""


def _dropout(values: Any, share: float, random: Any, shape: Any = None) -> Any:
    if random is None:
        return values
    kept = random.uniform(shape or values.shape) >= share
    return values * tf.cast(kept, tf.float32) / (1 - share)


def _past_and_present(values: Any, dilation: int) -> list[Any]:
    """The values two dilations ago, one ago, and now. Time is axis 1, and starts from zeros."""
    padding = [[0, 0], [2 * dilation, 0]] + [[0, 0]] * (len(values.shape) - 2)
    padded, length = tf.pad(values, padding), values.shape[1]
    return [padded[:, :length], padded[:, dilation : dilation + length], values]


class LiveTrunk:
    """The paper's three stages, in the order that a CPU can train in minutes.

    Filters over bands are shared by all channels, one layer mixes the channels, and only then
    come the convolutions in time: causal, dilated and residual. Scores are compressed by
    sign(x) ln(1 + |x|).
    """

    def __init__(self, channels: int, bands: int, width: int) -> None:
        self._channels, self._width = channels, width
        self._dilations = (1, 2, 4, 8, 16, 32)
        self._spectral = Dense(int(np.clip(16 * width // channels, 2, 16)), "elu")
        self._mixing = Dense(width)
        self._temporal = [Dense(width, "elu") for _ in self._dilations]
        self.layers = [self._spectral, self._mixing, *self._temporal]
        self.reach = 1 + 2 * sum(self._dilations)

    def __call__(self, scores: Any, random: Any = None) -> Any:
        batch, length = scores.shape[:2]
        spectra = self._spectral(tf.sign(scores) * tf.math.log(1 + tf.abs(scores)))
        spectra = _dropout(spectra, _SPECTRAL_DROPOUT, random, (batch, 1, *spectra.shape[2:]))
        hidden = self._mixing(tf.reshape(spectra, (batch, length, -1)))
        if random is not None:
            hidden += _NOISE * random.normal(hidden.shape)
        for layer, dilation in zip(self._temporal, self._dilations, strict=True):
            change = layer(tf.concat(_past_and_present(hidden, dilation), -1))
            hidden = (
                hidden + _dropout(change, _TEMPORAL_DROPOUT, random, (batch, 1, self._width))
            ) * 0.5**0.5
        return hidden

    def penalty(self) -> Any:
        """A group lasso over bands. Slow ones would otherwise let it learn a session by heart."""
        return _BAND_PENALTY * tf.reduce_sum(
            tf.sqrt(tf.reduce_sum(self._spectral.kernel**2, 1) + 1e-12)
        )

    def steps(self, length: int) -> Array:
        return np.arange(length)

    def to_graph(self, graph: Graph) -> str:
        sizes = graph.op("Log", graph.op("Add", graph.op("Abs", "frame"), 1.0))
        spectra = graph.dense(self._spectral, graph.op("Mul", graph.op("Sign", "frame"), sizes))
        hidden = graph.dense(self._mixing, graph.op("Reshape", spectra, [1, -1]))
        for layer, dilation in zip(self._temporal, self._dilations, strict=True):
            taps = graph.remembered(hidden, [1, self._width], [2 * dilation, dilation])
            change = graph.dense(layer, graph.op("Concat", *taps, axis=1))
            hidden = graph.op("Mul", graph.op("Add", hidden, change), 0.5**0.5)
        return hidden


class PaperTrunk:
    """Table S1: eight 3 × 3 convolutions over time and frequency, shared by all channels, then
    3 × 2 convolutions over frequency and channel that halve the channels until two are left.

    Strides alternate between time and frequency. In the `causal` form, a stride in time becomes a
    dilation of the layers after it, so every frame has an output and reuses earlier activations.
    """

    def __init__(self, channels: int, bands: int, width: int, causal: bool) -> None:
        self._channels, self._bands, self._causal = channels, bands, causal
        self._dilations = [2 ** ((number + 1) // 2) for number in range(8)]
        self._strides = [(1 if causal else 2, 1), (1, 2)] * 4
        self._shared = [
            Conv2D(width, (1 if causal else 3, 3), strides, "same", activation="elu")
            for strides in self._strides
        ]
        halvings = max(int(np.ceil(np.log2(channels))) - 1, 0)
        self._across = [
            Conv2D(2 * width if number else width, (3, 2), (1, 2), "same", activation="elu")
            for number in range(halvings)
        ]
        self.layers = [*self._shared, *self._across]
        self.reach = 1 + 2 * sum(self._dilations) if causal else WINDOW

    def __call__(self, scores: Any, random: Any = None) -> Any:
        batch, length, channels, bands = scores.shape
        if random is not None:
            scores += random.normal(scores.shape)
        values = tf.reshape(tf.transpose(scores, (0, 2, 1, 3)), (-1, length, bands, 1))
        for layer, dilation in zip(self._shared, self._dilations, strict=True):
            values = layer(
                tf.concat(_past_and_present(values, dilation), -1) if self._causal else values
            )
        steps, bands, width = values.shape[1:]
        values = tf.transpose(
            tf.reshape(values, (batch, channels, steps, bands, width)), (0, 2, 3, 1, 4)
        )
        values = tf.reshape(values, (-1, bands, channels, width))
        for layer in self._across:
            values = layer(values)
        return tf.reshape(values, (batch, steps, -1))

    def penalty(self) -> Any:
        return 0.0

    def steps(self, length: int) -> Array:
        return np.arange(length) if self._causal else np.arange(15, length, 16)

    def to_graph(self, graph: Graph) -> str:
        shape = [self._channels, 1, 1, self._bands]  # channels are the batch
        values = graph.op("Reshape", "frame", shape)
        if not self._causal:
            values = graph.op(
                "Concat", *graph.remembered(values, shape, range(WINDOW - 1, 0, -1)), axis=2
            )
        for layer, strides, dilation in zip(
            self._shared, self._strides, self._dilations, strict=True
        ):
            if self._causal:
                values = graph.op(
                    "Concat", *graph.remembered(values, shape, [2 * dilation, dilation]), axis=1
                )
            values = graph.convolve(layer, values, strides=strides, auto_pad="SAME_UPPER")
            shape = [self._channels, layer.filters, 1, -(-shape[3] // strides[1])]
        newest = graph.op("Slice", values, [-1], [WINDOW], [2])
        values = graph.op("Transpose", newest, perm=[2, 1, 3, 0])
        for layer in self._across:
            values = graph.convolve(layer, values, strides=(1, 2), auto_pad="SAME_UPPER")
        return graph.op("Reshape", graph.op("Transpose", values, perm=[0, 2, 3, 1]), [1, -1])
