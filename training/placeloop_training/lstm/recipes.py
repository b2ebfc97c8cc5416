"""How each preset is trained. A recipe does its updates in rounds, for the shared loop."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from placeloop.for_training import Array, LstmSettings
from placeloop_training.backend import keras, tf
from placeloop_training.lstm.examples import Steps, in_windows
from placeloop_training.lstm.imagination import Imagination
from placeloop_training.lstm.networks import (
    PAPER_SEQUENCE,
    LiveNetwork,
    PaperNetwork,
    mixture_mean,
    negative_log_likelihood,
)


class LiveRecipe:
    """A round is one batch of long sequences, learnt chunk by chunk with the state carried on.

    The network thus meets states far from rest, as it will live, at the cost of short chunks.
    """

    UPDATES, FINE_TUNING_UPDATES = 2400, 400
    BATCH, REAL = 32, 12
    CHUNK, CHUNKS = 25, 4
    LEARNING_RATE, FINE_TUNING_RATE, WEIGHT_DECAY = 0.025, 0.01, 0.1
    KEPT_SPIKES, KEPT_INPUTS = 0.75, 0.9
    KEPT_SHARES = (1.0, 0.75, 0.5, 0.25, 0.0)  # with nothing to judge by, the first is taken
    SETTLING = 10
    DISTANCE_CM = 10.0  # this much error of the mean costs as much as one nat

    def __init__(self, config: LstmSettings, steps: Steps, drifts: Sequence[Any]) -> None:
        spare = np.diff(steps.ends, prepend=0).max() - self.CHUNK * self.CHUNKS
        steps, self._held_out = steps.hold_out(max(min(len(steps.counts) // 12, spare), 0))
        self._config, self._steps = config, steps
        self._starts = steps.starts(self.CHUNK * self.CHUNKS)
        if not len(self._starts):
            raise ValueError(f"no stretch has {self.CHUNK * self.CHUNKS} steps")
        self._imagination = Imagination(steps, config, drifts)
        self.network = LiveNetwork(config, steps.counts.shape[1], steps.points)
        usual = self.FINE_TUNING_UPDATES if config.start_from else self.UPDATES
        self.rounds = math.ceil((config.updates or usual) / self.CHUNKS)
        updates = self.rounds * self.CHUNKS
        schedule = keras.optimizers.schedules.CosineDecay(
            0.0,
            updates - updates // 20,
            warmup_target=self.FINE_TUNING_RATE if config.start_from else self.LEARNING_RATE,
            warmup_steps=max(updates // 20, 1),
        )
        self._optimizer = keras.optimizers.AdamW(
            schedule, self.WEIGHT_DECAY, beta_2=0.99, global_clipnorm=1.0
        )
        self._weights = [
            each for layer in self.network.layers for each in layer.trainable_variables
        ]
        self._optimizer.build(self._weights)
        self.variables = [*self._weights, *self._optimizer.variables]
        self._update = tf.function(self._learn_chunk, jit_compile=True)

    def one_round(self, random: np.random.Generator) -> float:
        length = self.CHUNK * self.CHUNKS
        counts, targets = self._imagination.draw(self.BATCH - self.REAL, length, random)
        rows = random.choice(self._starts, self.REAL)[:, None] + np.arange(length)
        real = self._steps.counts[rows]
        real[real > 0] = (
            random.binomial(real[real > 0].astype(np.int64), self.KEPT_SPIKES) / self.KEPT_SPIKES
        )
        real *= random.random((self.REAL, 1, real.shape[2])) < self.KEPT_INPUTS
        counts = in_windows(np.concatenate([counts, real]), self._config.window_steps)
        targets = np.concatenate([targets, self._steps.targets[rows]])
        state, losses = tf.zeros((self.BATCH, *self.network.state_shape)), []
        for chunk in zip(
            *(np.split(each, self.CHUNKS, axis=1) for each in (counts, targets)), strict=True
        ):
            loss, state = self._update(*chunk, state)
            losses.append(loss)
        return float(np.mean(losses))

    def keep_what_helps(self, before: Sequence[Array]) -> float:
        """Keep the share s of the training that fits the held-out steps best, and return it.

        The weights become w = w₀ + s (w₁ − w₀), where `before` holds the `variables` with w₀. A
        few minutes seldom cover the maze, and all of the change would unlearn the rest of it.
        """
        after = [each.numpy() for each in self._weights]

        def loss(share: float) -> float:
            for weights, old, new in zip(self._weights, before, after, strict=False):
                weights.assign(old + share * (new - old))
            return self._best_widening()[0]

        loss(best := min(self.KEPT_SHARES, key=loss))
        return best

    def finish(self) -> None:
        """Widen the mixture to fit the held-out steps: on what it has seen, it is too sure."""
        self.network.shift += self._best_widening()[1]

    def _best_widening(self) -> tuple[float, Array]:
        """The held-out steps' least loss in nats, and what to add to `shift` for it."""
        held, network = self._held_out, self.network
        is_spread = (np.arange(network.shape[-1]) > network.shape[-1] // 2).astype(np.float32)
        if len(held.counts) < 3 * self.SETTLING:
            return 0.0, 0 * is_spread
        mixture = self._held_out_mixture()
        known, targets = _masked(held.targets[self.SETTLING :])

        def loss(widening: float) -> float:
            members = negative_log_likelihood(mixture + widening * is_spread, targets[:, None])
            return float(tf.reduce_sum(-known * tf.reduce_logsumexp(-members, axis=1)))

        least, widening = min((loss(each), each) for each in np.linspace(0, 1, 21).tolist())
        return least, widening * is_spread

    @cached_property
    def _held_out_mixture(self) -> Any:
        """Traced once, and by hand: TensorFlow warns of a function traced anew for every fold."""
        counts = tf.constant(in_windows(self._held_out.counts, self._config.window_steps)[None])
        state = tf.zeros((1, *self.network.state_shape))
        return tf.function(
            lambda: self.network.advance(counts, state)[0][0, self.SETTLING :], autograph=False
        ).get_concrete_function()

    def _learn_chunk(self, counts: Any, targets: Any, state: Any) -> tuple[Any, Any]:
        known, targets = _masked(targets[:, :, None])
        with tf.GradientTape() as tape:
            mixture, state = self.network.advance(counts, state)
            distance = tf.sqrt(
                tf.reduce_sum((mixture_mean(mixture) - targets) ** 2, axis=-1) + 0.01
            )
            loss = tf.reduce_mean(
                known * (negative_log_likelihood(mixture, targets) + distance / self.DISTANCE_CM)
            )
        self._optimizer.apply(tape.gradient(loss, self._weights), self._weights)
        return loss, state


class PaperRecipe:
    """Squared error at the last step; RMSprop at 0.001, in batches of 64, for 50 epochs."""

    BATCH, EPOCHS = 64, 50

    def __init__(self, config: LstmSettings, steps: Steps) -> None:
        self._config, self._steps = config, steps
        self._length = PAPER_SEQUENCE + config.window_steps - 1
        starts = steps.starts(self._length)
        self._starts = starts[
            np.isfinite(steps.targets[starts + self._length - 1]).all(axis=(1, 2))
        ]
        if not len(self._starts):
            raise ValueError(f"no stretch has {self._length} steps")
        self.network = PaperNetwork(config, steps.counts.shape[1], steps.points)
        self._batches = math.ceil(len(self._starts) / self.BATCH)
        self.rounds = config.updates or self.EPOCHS * self._batches
        self._optimizer = keras.optimizers.RMSprop(0.001)
        self._weights = self.network.model.trainable_variables
        self._optimizer.build(self._weights)
        self.variables = [*self.network.model.variables, *self._optimizer.variables]
        self._update = tf.function(self._learn_batch)

    def one_round(self, random: np.random.Generator) -> float:
        epoch, batch = divmod(int(self._optimizer.iterations.numpy()), self._batches)
        order = np.random.default_rng([self._config.seed, epoch]).permutation(self._starts)
        starts = np.resize(np.roll(order, -batch * self.BATCH), self.BATCH)
        return float(self._update(*self._sequences(starts)))

    def finish(self) -> None:
        counts, targets = self._sequences(self._starts[:: max(len(self._starts) // self.BATCH, 1)])
        errors = mixture_mean(self.network.mixture(counts))[:, 0].numpy() - targets
        self.network.set_spread(float(np.sqrt(np.mean(errors**2))))

    def _sequences(self, starts: Array) -> tuple[Array, Array]:
        rows = starts[:, None] + np.arange(self._length)
        windows = in_windows(self._steps.counts[rows], self._config.window_steps)
        return windows[:, -PAPER_SEQUENCE:], self._steps.targets[rows[:, -1]]

    def _learn_batch(self, counts: Any, targets: Any) -> Any:
        with tf.GradientTape() as tape:
            decoded = mixture_mean(self.network.mixture(counts, training=True))[:, 0]
            loss = tf.reduce_mean((decoded - targets) ** 2)
        self._optimizer.apply(tape.gradient(loss, self._weights), self._weights)
        return loss


def _masked(targets: Any) -> tuple[Any, Any]:
    """1 where a target is known, and the targets with 0 for the others."""
    finite = tf.math.is_finite(targets)
    return tf.cast(tf.reduce_all(finite, axis=-1), tf.float32), tf.where(finite, targets, 0.0)
