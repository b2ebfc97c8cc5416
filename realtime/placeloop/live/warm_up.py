"""Compiling every kernel before the first block arrives."""

import numpy as np

from placeloop.core.messages import Block, Clock, Position, Spikes
from placeloop.decoders.bayesian.decoder import PoissonDecoder
from placeloop.decoders.bayesian.encoding import EncodingModel
from placeloop.engine.assembly import Assembly
from placeloop.engine.engine import Engine
from placeloop.signal.settings import BurstConfig, DetectionConfig, RippleConfig, ThetaConfig

_RATE_HZ = 30_000.0
_SECONDS = 1.5


def warm_up(assembly: Assembly) -> None:
    """Run a scratch engine with the same stages on made-up input. The real models are untouched."""
    config, space = assembly.config, assembly.space
    detectors = {"ripples": RippleConfig(), "bursts": BurstConfig(), "theta": ThetaConfig()}
    scratch = config.model_copy(
        update={
            "triggers": [],
            "spiking": None,
            "detection": DetectionConfig(threshold_uv=30, max_rate_hz=1e9),
            **{name: table if config.uses(name) else None for name, table in detectors.items()},
        }
    )
    eager = {"learn": True, "min_speed_cm_s": 0.0, "step_ms": 250.0, "window_ms": None}
    decoders = [
        PoissonDecoder(EncodingModel(space, decoder.config.model_copy(update=eager)))
        for decoder in assembly.decoders
        if space and isinstance(decoder, PoissonDecoder)
    ]
    engine = Engine(scratch, space, decoders)
    random = np.random.default_rng(0)
    times = np.arange(-1.0, _SECONDS, 0.05)
    engine.push(Clock(0.0))
    for time in times.tolist() if space else []:
        assert space is not None
        engine.push(Position(time, tuple(space.centers[0].tolist())))
    engine.push(Spikes.of(times, marks=random.uniform(50, 100, (len(times), 4))))
    data = random.normal(0, 20, (4, round(_SECONDS * _RATE_HZ))).astype(np.float32)
    engine.push(Block(0.0, _RATE_HZ, (0, 1, 2, 3), data))
    engine.push(Clock(_SECONDS + config.position.camera_delay_ms / 1000))
