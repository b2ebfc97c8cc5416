"""Training a small Keras network on arrays in memory, with each epoch compiled as a whole."""

from collections.abc import Callable
from typing import Any

import numpy as np

from placeloop.for_training import Array, counted
from placeloop_training.backend import tf


class Minibatches:
    """Compiling takes longer than training, so one instance can `fit` afresh many times.

    An epoch is `batches` batches, drawn without replacement for as long as the examples last.
    """

    def __init__(
        self,
        network: Any,
        optimiser: Any,
        loss: Callable[[Any, Any], Any],
        batch: int,
        batches: int,
    ) -> None:
        self.network, self._optimiser, self._loss = network, optimiser, loss
        self._shape = (batches, batch)
        optimiser.build(network.trainable_variables)
        self._initial = [
            (each, each.numpy()) for each in (*network.variables, *optimiser.variables)
        ]
        self._epoch = tf.function(self._one_epoch, jit_compile=True, autograph=False)

    def fit(self, inputs: Array, targets: Array, epochs: int, seed: int) -> None:
        for variable, value in self._initial:
            variable.assign(value)
        random = np.random.default_rng(seed)
        for _ in counted(range(epochs), "Epochs"):
            rows = np.resize(random.permutation(len(inputs)), self._shape)
            self._epoch(inputs[rows], targets[rows])

    def predict(self, inputs: Array) -> Array:
        return np.asarray(self.network(inputs, training=False))

    def _one_epoch(self, inputs: Any, targets: Any) -> None:
        variables = self.network.trainable_variables

        def update(number: Any) -> Any:
            with tf.GradientTape() as tape:
                loss = self._loss(targets[number], self.network(inputs[number], training=True))
            self._optimiser.apply(tape.gradient(loss, variables), variables)
            return [number + 1]

        tf.while_loop(lambda number: number < self._shape[0], update, [0])
