"""TTL lines: what is known of each, and which are vetoes."""

from typing import Literal, NamedTuple

from placeloop.core.messages import Gap, Ttl
from placeloop.core.settings import Line
from placeloop.triggers.condition import Moment
from placeloop.triggers.settings import ConditionSettings


class LineWatch:
    """Keeps a moment's `lines`, `lost_lines` and `pulses`. The stream carries only edges.

    `missed` says that an edge may have been lost since the operator last armed.
    """

    def __init__(self, moment: Moment) -> None:
        self.missed = False
        self._moment = moment
        self._unseen: set[tuple[int, int, bool]] = set()

    def take(self, change: Ttl | Gap) -> None:
        known, lost = self._moment.lines, self._moment.lost_lines
        if isinstance(change, Gap):
            if not change.edges_kept:
                self.missed = True
                lost.update(known)
                known.clear()
        else:
            key = change.source, change.line
            if (*key, not change.high) in self._unseen:
                self._moment.pulses.add((*key, not change.high))
            if known.get(key) != change.high:
                self._unseen.add((*key, change.high))
            lost.discard(key)
            known[key] = change.high

    def note_seen(self) -> None:
        """Every condition has been checked."""
        self._unseen.clear()
        self._moment.pulses.clear()


class TtlSettings(ConditionSettings):
    """Holds while a TTL line has a state, or if it has had that since the last step, however
    briefly.

    Args:
        line: The line, counted from 1 as in Open Ephys.
        source_node: The number of the Open Ephys processor whose line it is. By default any will
            do.
        state: The state in which it holds.
        initial: The line's state before its first edge. What is unknown never fires, even under
            "not".
    """

    line: Line
    source_node: int | None = None
    state: Literal["high", "low"] = "high"
    initial: Literal["unknown", "high", "low"] = "unknown"

    def watches(self, source: int, line: int) -> bool:
        return line == self.line and self.source_node in (None, source)

    def state_at(self, moment: Moment, trust_initial: bool = True) -> str:
        """High if any source's line is high. Each source has lines of its own."""
        states = [high for key, high in moment.lines.items() if self.watches(*key)]
        if any(states):
            return "high"
        if any(self.watches(*key) for key in moment.lost_lines):
            return "unknown"
        return "low" if states else self.initial if trust_initial else "unknown"

    @property
    def unknown(self) -> str:
        return f"state of line {self.line} unknown"


class Veto(NamedTuple):
    """A line that forbids its trigger whenever it has `state`, whatever else holds."""

    ttl: TtlSettings
    state: str

    @property
    def reason(self) -> str:
        return f"vetoed by line {self.ttl.line}"

    def stands(self, moment: Moment) -> bool:
        return self.ttl.state_at(moment) == self.state

    def begins_with(self, edge: Ttl) -> bool:
        return self.ttl.watches(edge.source, edge.line) and edge.high == (self.state == "high")


def vetoes_of(condition: ConditionSettings, negated: bool = False) -> list[Veto]:
    """Lines under "not", and those that "all" wants low."""
    if isinstance(condition, TtlSettings):
        return [Veto(condition, condition.state)] if negated else []
    parts, kind = getattr(condition, "of", []), condition.kind
    if kind == ("any" if negated else "not"):
        return [veto for part in parts for veto in vetoes_of(part, negated=True)]
    if kind == "then" and not negated:  # only its second part must hold at the stimulus
        return vetoes_of(parts[-1])
    if kind == "all" and not negated:
        low = [part for part in parts if isinstance(part, TtlSettings) and part.state == "low"]
        nested = [veto for part in parts for veto in vetoes_of(part)]
        return [*(Veto(part, "high") for part in low), *nested]
    return []
