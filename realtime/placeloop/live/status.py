"""A run's status, as published, and in the words that the terminal and the monitor share."""

from typing import Any, Literal

from msgspec import Struct

from placeloop.storage.events import Counts, Quantiles

_STREAMS = {"waiting": "Waiting for the stream", "stopped": "STREAM STOPPED", "behind": "BACKLOG"}
StreamState = Literal["waiting", "running", "behind", "stopped", "ended"]


class Announcement(Struct, frozen=True):
    """All that a client must understand of a status in order to command its run."""

    id: str
    control: str
    remote_control_port: int | None


class DecoderStatus(Struct, frozen=True):
    trained: bool
    learnt_s: float | None
    learnt_share: float | None
    recent_error_cm: float | None


class Pace(Struct, frozen=True):
    speed: float | None
    paused: bool


class Status(Counts, frozen=True, kw_only=True):
    id: str
    control: str
    remote_control_port: int | None
    run: str
    rehearsal: bool
    space: dict[str, Any] | None
    trigger_config: list[dict[str, Any]]
    thresholds: dict[str, float]

    time: float | None
    elapsed_s: float
    stream: StreamState
    lag_ms: float
    playback: Pace | None
    armed: bool
    frozen: bool
    tracking: bool
    expects_position: bool
    decoders: dict[str, DecoderStatus]
    decoders_behind: list[str]
    output_faults: dict[str, str | None]
    log_fault: str | None
    model_fault: str | None

    spikes: int
    positions: int
    positions_invalid: int
    estimates: int
    triggers: int
    decisions: dict[str, int]
    deliveries: dict[str, int]
    log_flushes_lost: int
    latency_ms: Quantiles | None
    loop_delay_ms: Quantiles | None

    @property
    def paused(self) -> bool:
        return bool(self.playback and self.playback.paused)

    def alarms(self) -> list[str]:
        lost = self.stream == "running" and not self.tracking and self.expects_position
        found = [
            _STREAMS.get(self.stream),
            "TRACKING LOST" if lost and self.elapsed_s > 1 else None,
            *(f"OUTPUT {name}: {fault}" for name, fault in self.output_faults.items() if fault),
            *(f"DECODER {name} IS BEHIND" for name in self.decoders_behind),
            self.log_fault and f"NOT SAVING: {self.log_fault}",
            self.model_fault,
        ]
        return [alarm for alarm in found if alarm]

    def headline(self) -> str:
        state = "; ".join(self.alarms()) or ("Paused" if self.paused else "Running")
        rehearsal = " (rehearsal: no output is driven)" * self.rehearsal
        return f"{state}, {'ARMED' if self.armed else 'disarmed'}{rehearsal}"

    def figures(self) -> dict[str, str]:
        rows = {"Time": f"{self.elapsed_s:.0f} s", "Spikes": f"{self.spikes:,}"}
        for name, decoder in self.decoders.items():
            facts = [] if decoder.trained else ["untrained"]
            if decoder.recent_error_cm is not None:
                facts.append(f"error {decoder.recent_error_cm:.1f} cm")
            if decoder.learnt_share is not None:
                facts.append(
                    f"{decoder.learnt_share:.0%} of space learnt" + ", frozen" * self.frozen
                )
            rows[f"Decoder {name}"] = ", ".join(facts) or "ready"
        if self.trigger_config:
            fired, acted = self.decisions.get("fire", 0), ("fire", "sham", "detect-only")
            held = sum(count for key, count in self.decisions.items() if key not in acted)
            rows["Stimuli"] = f"{fired} fired, {self.triggers} delivered, {held} held"
        if latency := self.latency_ms:
            rows["Latency"] = f"{latency.median:.1f} ms, p99 {latency.p99:.1f}"
        rows["Backlog"] = f"{self.lag_ms:.0f} ms"
        rows["Messages"] = f"{self.messages_lost} lost, {self.messages_invalid} invalid"
        return rows
