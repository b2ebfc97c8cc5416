"""Decoding with a trained recurrent network, one step of it for each step of spikes."""

from collections import deque

import numpy as np

from placeloop.core.errors import InputError
from placeloop.core.messages import Array, Estimate, Spikes
from placeloop.core.onnx_runtime import open_session
from placeloop.decoders.bayesian.decoder import MAX_SILENCE_S, SETTLE_S, estimate_from
from placeloop.decoders.lstm.inputs import SpikeInputs
from placeloop.decoders.lstm.settings import LstmConfig
from placeloop.decoders.network import Bundle
from placeloop.spaces import Space


class LstmDecoder:
    """The posterior is the network's Gaussian mixture, evaluated on the space's bins.

    The graph maps ("counts", "state") to ("mixture", "next_state"). "counts" is (1, 1, inputs).
    "mixture" is (members, lags, components, 1 + 2 dims): a Gaussian component's logit, its mean
    in cm and the logarithm of its SD on each axis.
    """

    def __init__(self, bundle: Bundle[LstmConfig, SpikeInputs], space: Space) -> None:
        self.bundle = bundle
        self.config = config = bundle.config
        self.name, self.step_s = config.name, config.step_ms / 1000
        self.lag_s = bundle.lag_s()
        self._output = config.lags_s.index(self.lag_s)
        self._space = space
        self._axes = np.ascontiguousarray(space.centers.T, np.float32)
        self._session = open_session(bundle.graph, config.device, config.threads)
        self.provider: str = self._session.get_providers()[0]
        shapes = {
            each.name: each.shape
            for each in [*self._session.get_inputs(), *self._session.get_outputs()]
        }
        expected = (len(bundle.inputs), 1 + 2 * len(self._axes))
        if (shapes["counts"][-1], shapes["mixture"][-1]) != expected:
            raise InputError(
                f"{config.model}: its network does not fit a space of {len(self._axes)} "
                "dimension(s) and its own inputs. Remove [space], or train again."
            )
        self._state_shape = shapes["state"]
        self.reset()
        self.step(0.0, Spikes.of(), 0.0)  # the first call allocates, and is slow
        self.reset()

    def reset(self) -> None:
        self._state = np.zeros(self._state_shape, np.float32)
        self._window: deque[Array] = deque(maxlen=self.config.window_steps)
        self._mixture: Array | None = None
        self._seen_s, self._last_recognised = 0.0, -np.inf

    def step(self, time: float, spikes: Spikes, hidden_s: float) -> Estimate:
        indices = self.bundle.inputs.index(spikes)
        counts = np.bincount(indices[indices >= 0], minlength=len(self.bundle.inputs))
        if counts.any():
            self._last_recognised = time
        # The network would take a hidden step for silence, so it is scaled up or left out.
        seen = 1 - hidden_s / self.step_s
        if seen >= 0.499 or self._mixture is None:
            self._window.append(counts / max(seen, 0.5))
            window = np.array(self._window, np.float32).sum(axis=0).reshape(1, 1, -1)
            mixture, self._state = self._session.run(None, {"counts": window, "state": self._state})
            self._mixture = mixture[:, self._output]
            self._seen_s += self.step_s

        assert self._mixture is not None
        finite = bool(np.isfinite(self._mixture).all())
        bins = self._axes.shape[1]
        posterior = self._on_bins(self._mixture) if finite else np.full(bins, 1 / bins, np.float32)
        if not finite:
            self.reset()
        return estimate_from(
            posterior,
            self._space,
            time=time,
            decoder=self.name,
            position=self._space.median(posterior),
            jump_probability=0.0,
            spikes=len(spikes),
            trained=self._seen_s >= SETTLE_S and time - self._last_recognised <= MAX_SILENCE_S,
            blanked=hidden_s > 0,
            lag_s=self.lag_s,
        )

    def _on_bins(self, mixture: Array) -> Array:
        dims = len(self._axes)
        logits, means, log_sds = np.split(mixture, [1, 1 + dims], axis=2)
        log_weights = logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)
        scores = (self._axes - means[..., None]) * np.exp(-log_sds)[..., None]
        log_density = log_weights - log_sds.sum(axis=2, keepdims=True) - (scores**2).sum(axis=2) / 2
        density = np.exp(np.maximum(log_density - log_density.max(), -60)).sum(axis=(0, 1))
        return density / density.sum()
