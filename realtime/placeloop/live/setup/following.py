"""A minute of the tracker alone, for `init` to find the maze in."""

import time
from collections.abc import Callable
from contextlib import closing, suppress

import numpy as np

from placeloop.core.errors import InputError, RunError
from placeloop.core.messages import Array
from placeloop.core.progress import under_way
from placeloop.engine.config import Config
from placeloop.live.inlet import tracker_of

_POLL_S, _PATIENCE_S = 0.005, 10.0


def follow_tracker(
    config: Config, seconds: float, say: Callable[[str], None]
) -> tuple[Array, Array]:
    """Times and positions, stamped on arrival. Ctrl-C ends it early, and keeps what has come."""
    if not (tracker := tracker_of(config)):
        raise InputError("--track needs a tracker; describe it under [position].")
    rows: list[tuple[float, ...]] = []
    tracker.open()
    with closing(tracker), suppress(KeyboardInterrupt), under_way("Tracking", seconds) as chore:
        say(f"Tracking for {seconds:g} s. Let the animal run every arm; Ctrl-C ends it early.")
        began = time.monotonic()
        while (now := time.monotonic() - began) < (seconds if rows else min(seconds, _PATIENCE_S)):
            seen = [each for each in tracker.read() if each and np.isfinite(each).all()]
            rows += [(now, *each[:2]) for each in seen[-1:]]
            chore.done = now
            time.sleep(_POLL_S)
    if len(rows) < 2:
        raise RunError(
            "the tracker sent no position, so [space] is as it was. Start the tracker, and compare "
            "its port and OSC path with [position]."
        )
    table = np.array(rows)
    return table[:, 0], table[:, 1:]
