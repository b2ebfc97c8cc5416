"""The [control] table: how the operator reaches a run."""

from placeloop.config.section import Section


class ControlConfig(Section):
    pass
