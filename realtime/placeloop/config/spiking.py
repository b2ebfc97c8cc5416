"""The [spiking] table: spiking inferred from LFP by a trained model."""

from pathlib import Path

from placeloop.config.section import Section


class SpikingConfig(Section):
    model: Path
