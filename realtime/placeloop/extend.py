"""Everything that a lab's own plugin needs. Other modules are internal, and may change."""

from placeloop.core.messages import Block, Clock, Estimate, Gap, Message, Spikes, Tracked, Ttl
from placeloop.engine.devices import Output, Source, SourceCounts, Stimulus, Tracker
from placeloop.engine.rig import OutputSettings, SourceSettings, TrackerSettings
from placeloop.triggers.condition import Condition, Moment, Setting, Verdict, doubt_about
from placeloop.triggers.settings import ConditionSettings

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
