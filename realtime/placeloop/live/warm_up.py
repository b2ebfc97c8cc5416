"""Compiling every kernel before the first block arrives."""

import numpy as np

from placeloop.core.messages import Block, Clock, Spikes
from placeloop.engine.assembly import Assembly
from placeloop.engine.config import Config
from placeloop.engine.engine import Engine
from placeloop.signal.settings import DetectionConfig

_RATE_HZ = 30_000.0
_SECONDS = 1.5


def warm_up(assembly: Assembly) -> None:
    """Each decoder warms itself up. The other stages meet made-up input in a scratch engine."""
    for decoder in (*assembly.decoders, *assembly.rivals):
        decoder.warm_up()
    config = assembly.config
    tables = {name: type(table)() for name, table in config.detectors.items()}
    detection = DetectionConfig(threshold_uv=30, max_rate_hz=1e9)
    scratch = Config(source=config.source, decoders=[], detection=detection, **tables)
    engine, random = Engine(scratch, None, []), np.random.default_rng(0)
    data = random.normal(0, 20, (4, round(_SECONDS * _RATE_HZ))).astype(np.float32)
    spikes = Spikes.of([0.1], marks=[[80.0]])
    for message in (Clock(0.0), spikes, Block(0.0, _RATE_HZ, (0, 1, 2, 3), data), Clock(_SECONDS)):
        engine.push(message)
    engine.prepare()
