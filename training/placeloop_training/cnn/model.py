"""A trunk with a head for each target: its losses, and its export."""

from typing import Any

import numpy as np

from placeloop.for_training import Array, CnnSettings, FrameGraph, Target, open_session
from placeloop_training.backend import tf
from placeloop_training.cnn.networks import Dense, LiveTrunk, PaperTrunk, Trunk
from placeloop_training.onnx_graph import Graph, require_equal

# The paper's weights, for cm, cm/s and radians. Any other target counts as much per SD.
_WEIGHTS = {"position": 1.0, "speed": 2.0}
_WEIGHT_PER_RADIAN_OR_SD = 25.0
_AGREEMENT = 1e-4  # in SDs of each target


class Model:
    """Outputs are in the targets' units, and end with ln SD of the position's error.

    `labels` are examples of each target, which set the scale that the heads start from.
    """

    def __init__(
        self,
        settings: CnnSettings,
        shape: tuple[int, int],
        targets: list[Target],
        labels: list[Array],
    ) -> None:
        self.shape, self.targets = shape, targets
        live, width = settings.preset == "live", settings.width
        self.trunk: Trunk = (
            LiveTrunk(*shape, width)
            if live
            else PaperTrunk(*shape, width, settings.preset == "streaming")
        )
        self._heads = [
            [Dense(width if live else 16 * width, "elu"), Dense(target.size)] for target in targets
        ]
        self._live = live
        self._spread = Dense(1, kernel_initializer="zeros")
        shifts: list[float] = []
        scales: list[float] = []
        for target, values in zip(targets, labels, strict=True):
            spread = max(float(np.sqrt(np.nanvar(values, axis=0).mean())), 1e-6)
            shifts += [0, 0] if target.circular else np.nanmean(values, axis=0).tolist()
            scales += [1 if target.circular else spread] * target.size
        self.shift = np.array([*shifts, np.log(scales[0] / 2)], np.float32)
        self.scale = np.array([*scales, 1], np.float32)
        self.widening = 0.0  # added to ln SD, once held-out errors are known
        self(tf.zeros((1, self.trunk.reach, *shape)))
        heads = (each for head in self._heads for each in head)
        layers = [*self.trunk.layers, *heads, self._spread]
        self.variables = [each for layer in layers for each in layer.trainable_variables]

    def __call__(self, scores: Any, random: Any = None) -> Any:
        features = self.trunk(scores, random)
        hidden = [first(features) for first, _ in self._heads]
        parts = [last(each) for (_, last), each in zip(self._heads, hidden, strict=True)]
        parts.append(self._spread(tf.stop_gradient(hidden[0])))
        return tf.concat(parts, -1) * self.scale + self.shift

    def loss(self, outputs: Any, labels: list[Any]) -> Any:
        """Euclidean distance, absolute error or circular absolute error, over known labels."""
        total, first = 0.0, 0
        for target, label in zip(self.targets, labels, strict=True):
            known = tf.reduce_all(tf.math.is_finite(label), -1)
            label = tf.where(known[..., None], label, 0.0)
            part = outputs[..., first : first + target.size]
            if target.circular:
                turn = tf.atan2(part[..., 1], part[..., 0]) - label[..., 0]
                errors = tf.abs(tf.math.floormod(turn + np.pi, 2 * np.pi) - np.pi)
                errors += 0.1 * (tf.norm(part, axis=-1) - 1) ** 2  # an angle needs a length
            else:
                errors = tf.sqrt(
                    tf.reduce_sum((part - label) ** 2, -1) + 1e-6 * self.scale[first] ** 2
                )
            if self._live and target.name == "speed":  # speeds are skewed; aim nearer their mean
                errors += errors**2 / self.scale[first]
            costs = errors * _WEIGHTS.get(target.name, _WEIGHT_PER_RADIAN_OR_SD / self.scale[first])
            if target.name == "position":  # the spread follows the error, and does not move it
                costs += outputs[..., -1] + tf.stop_gradient(errors) * tf.exp(-outputs[..., -1])
            total += tf.reduce_mean(tf.where(known, costs, 0.0))
            first += target.size
        return total

    def export(self, scores: Array) -> bytes:
        """The graph, once its stream over `scores` has ended as the whole window does."""
        graph = Graph("placeloop-cnn", frame=self.shape)
        features = self.trunk.to_graph(graph)
        hidden = [graph.dense(first, features) for first, _ in self._heads]
        parts = [
            graph.dense(last, each) for (_, last), each in zip(self._heads, hidden, strict=True)
        ]
        raw = graph.op("Concat", *parts, graph.dense(self._spread, hidden[0]), axis=1)
        widening = np.append(np.zeros(len(self.shift) - 1), self.widening)
        outputs = graph.op("Add", graph.op("Mul", raw, self.scale), self.shift + widening)
        graph.output("outputs", graph.op("Reshape", outputs, [-1]), [len(self.shift)])
        exported = graph.serialise()
        stream = FrameGraph(open_session(exported, "cpu"))
        last = [stream.run(frame) for frame in scores][-1]
        whole = self(tf.constant(scores[None, -self.trunk.reach :])).numpy()[0, -1] + widening
        require_equal(last / self.scale, whole / self.scale, _AGREEMENT)
        return exported
