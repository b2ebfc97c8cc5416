"""A run's status in words, the same in the terminal and in the monitor."""

from typing import Any

_STREAMS = {"waiting": "Waiting for the stream", "stopped": "STREAM STOPPED", "behind": "BACKLOG"}


def alarms(status: dict[str, Any]) -> list[str]:
    lost = status["stream"] == "running" and not status["tracking"] and status["expects_position"]
    found = [
        _STREAMS.get(status["stream"]),
        lost and status["elapsed_s"] > 1 and "TRACKING LOST",
        *(f"OUTPUT {name}: {fault}" for name, fault in status["output_faults"].items() if fault),
        *(f"DECODER {name} IS BEHIND" for name in status["decoders_behind"]),
        status["log_fault"] and f"NOT SAVING: {status['log_fault']}",
        status["model_fault"],
    ]
    return [alarm for alarm in found if alarm]


def headline(status: dict[str, Any]) -> str:
    state = "Paused" if (status["playback"] or {}).get("paused") else "Running"
    rehearsal = " (rehearsal: no output is driven)" * status["rehearsal"]
    arming = "ARMED" if status["armed"] else "disarmed"
    return f"{'; '.join(alarms(status)) or state}, {arming}{rehearsal}"


def figures(status: dict[str, Any]) -> dict[str, str]:
    rows = {"Time": f"{status['elapsed_s']:.0f} s", "Spikes": f"{status['spikes']:,}"}
    for name, decoder in status["decoders"].items():
        facts = [] if decoder["trained"] else ["untrained"]
        if decoder["recent_error_cm"] is not None:
            facts.append(f"error {decoder['recent_error_cm']:.1f} cm")
        if decoder["learnt_share"] is not None:
            facts.append(
                f"{decoder['learnt_share']:.0%} of space learnt" + ", frozen" * status["frozen"]
            )
        rows[f"Decoder {name}"] = ", ".join(facts) or "ready"
    if status["trigger_config"]:
        decisions = status["decisions"]
        held = sum(n for key, n in decisions.items() if key not in ("fire", "sham", "detect-only"))
        rows["Stimuli"] = (
            f"{decisions.get('fire', 0)} fired, {status['triggers']} delivered, {held} held"
        )
    if latency := status["latency_ms"]:
        rows["Latency"] = f"{latency['median']:.1f} ms, p99 {latency['p99']:.1f}"
    rows["Backlog"] = f"{status['lag_ms']:.0f} ms"
    rows["Messages"] = f"{status['messages_lost']} lost, {status['messages_invalid']} invalid"
    return rows
