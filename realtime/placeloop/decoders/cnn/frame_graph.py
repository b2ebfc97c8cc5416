"""Running a graph frame by frame, with its earlier activations handed back to it."""

from collections import deque
from typing import Any

import numpy as np

from placeloop.core.device_state import keeping_state
from placeloop.core.errors import InputError
from placeloop.core.messages import Array
from placeloop.core.onnx_runtime import shapes_of

_MAX_LAG = 1024


class FrameGraph:
    """The graph maps "frame" to "outputs". Its state is explicit: an input called NAME@K takes
    what the output NAME was K frames ago, or zeros at the start. No state is ever copied.
    """

    def __init__(self, session: Any) -> None:
        self._session, shapes = keeping_state(session), shapes_of(session)
        try:
            self.frame_shape, (self.size,) = tuple(shapes["frame"]), shapes["outputs"]
            taps = [(tap, *tap.split("@")) for tap in shapes if "@" in tap]
            self._taps = [(tap, name, int(lag)) for tap, name, lag in taps]
            self._depths = {name: lag for _, name, lag in sorted(self._taps, key=lambda t: t[2])}
            self._zeros = {name: np.zeros(shapes[name], np.float32) for name in self._depths}
            if not all(0 < lag <= _MAX_LAG for _, _, lag in self._taps):
                raise ValueError("its state reaches too far back")
        except (KeyError, ValueError, TypeError, MemoryError) as error:
            raise InputError(
                f"the network is not one of placeloop's ({error}); train it again."
            ) from error
        self._names = ["outputs", *self._depths]
        self.reset()

    def reset(self) -> None:
        self._past = {
            name: deque([self._zeros[name]] * depth, depth) for name, depth in self._depths.items()
        }

    def run(self, frame: Array) -> Array:
        state = {tap: self._past[name][-lag] for tap, name, lag in self._taps}
        outputs, *activations = self._session.run(self._names, {"frame": frame, **state})
        for past, activation in zip(self._past.values(), activations, strict=True):
            past.append(activation)
        return outputs
