"""Whether each trigger could fire on the stream that `check` heard."""

from collections.abc import Iterator

from placeloop.engine.config import Config
from placeloop.live.setup.finding import Finding
from placeloop.live.setup.listening import Heard
from placeloop.live.status import faults_among
from placeloop.spaces.tracking import OTHER_MAP
from placeloop.triggers.condition import OTHER_CELLS, UNTRAINED
from placeloop.triggers.replay.calibrated import NO_NULL, RIVAL
from placeloop.triggers.settings import TriggerConfig

# These pass by themselves, or have a finding of their own.
_PASSING = {"baseline not learnt", UNTRAINED, "no estimate", "tracking lost", "gap"}
_PASSING |= {"no signal", "no theta", NO_NULL}


def trigger_findings(config: Config, heard: Heard, down: set[str]) -> Iterator[Finding]:
    """`down` names the outputs that do not answer."""
    for trigger in config.triggers if heard.stream_s > 0 and not heard.refusal else ():
        if not trigger.detect_only and (own := down.intersection(trigger.outputs)):
            yield Finding(f"Trigger {trigger.name}", "problem", f"cannot fire without {min(own)}")
        else:
            yield _finding(config, trigger, heard)


def _finding(config: Config, trigger: TriggerConfig, heard: Heard) -> Finding:
    subject, parts = f"Trigger {trigger.name}", list(trigger.condition.walk())
    groups = len({group for each in heard.spikes for group in each.groups.tolist()})
    if (least := max(getattr(part, "min_groups", 0) for part in parts)) > groups:
        fact = f"can never fire: min_groups is {least}, but {groups} groups have spikes"
        return Finding(subject, "problem", fact, "Lower min_groups, or check the thresholds.")
    if any("theta" in part.detectors for part in parts):
        least_uv = config.detector("theta").min_amplitude_uv
        if heard.theta_uv < least_uv:
            fact = f"cannot fire: theta reached {heard.theta_uv:.0f} µV, and needs {least_uv:g}"
            remedy = (
                "Check while the animal runs; or change channel or min_amplitude_uv in [theta]."
            )
            return Finding(subject, "problem", fact, remedy)
    held = heard.held[trigger.name]
    reasons = [each for each in faults_among(held) if each.removeprefix(RIVAL) not in _PASSING]
    if unwell := [each for each in reasons if not each.startswith("state of line")]:
        remedy = "Mend that input, or let the trigger rest on another."
        if {OTHER_CELLS, OTHER_MAP}.issuperset(unwell):
            remedy = "See the finding for its decoder's model."
        elif any(OTHER_CELLS in each for each in unwell):
            remedy = "Give as the rival a model of these same cells."
        return Finding(subject, "problem", f"cannot fire: {', '.join(unwell)}", remedy)
    if reasons:
        remedy = 'It is held until the line\'s first edge. Switch the line once, or set "initial".'
        return Finding(subject, "warning", ", ".join(reasons), remedy)
    if trigger.sham_fraction == 1:
        return Finding(subject, "warning", "sends only shams", "Lower sham_fraction, if need be.")
    learning = " and its decoder has learnt the maze" * (UNTRAINED in held)
    return Finding(
        subject,
        "ok",
        "can detect" if trigger.detect_only else f"can fire, once it is armed{learning}",
    )
