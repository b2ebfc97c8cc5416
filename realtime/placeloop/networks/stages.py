"""The signal stages that a config asks for."""

from placeloop.config.config import Config
from placeloop.decoding.decoder import Stage


def build_stages(config: Config) -> list[Stage]:
    return []
