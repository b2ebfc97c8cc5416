"""Everything that a lab's own plugin needs. Other modules are internal, and may change."""

from placeloop.config.rig import OutputSettings, SourceSettings, TrackerSettings
from placeloop.config.triggers import ConditionSettings
from placeloop.live.plugin_types import Output, Source, SourceCounts, Stimulus, Tracker
from placeloop.messages import Block, Clock, Estimate, Gap, Message, Spikes, Tracked, Ttl
from placeloop.triggers.condition import Condition, Moment, Setting, Verdict, doubt_about

__all__ = [
    "Block",
    "Clock",
    "Condition",
    "ConditionSettings",
    "Estimate",
    "Gap",
    "Message",
    "Moment",
    "Output",
    "OutputSettings",
    "Setting",
    "Source",
    "SourceCounts",
    "SourceSettings",
    "Spikes",
    "Stimulus",
    "Tracked",
    "Tracker",
    "TrackerSettings",
    "Ttl",
    "Verdict",
    "doubt_about",
]
