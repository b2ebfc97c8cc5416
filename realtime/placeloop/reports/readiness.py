"""For how much of a run each trigger could fire, and what held it."""

from collections import Counter

from placeloop.live.status import STARTING, faults_among
from placeloop.storage.events import Progress, Readiness
from placeloop.storage.run import Run

_READY = "could fire"


def readiness(run: Run) -> dict[str, Counter[str]]:
    """Shares of the run's stream time, by trigger and reason. Reasons may overlap.

    The pauses that follow a trigger's own stimuli count as time in which it could fire.
    """
    progress, shares = run.events(Progress), dict[str, Counter[str]]()
    if not progress or (seconds := progress[-1].time - progress[0].time) <= 0:
        return shares
    until: dict[str, float] = {}
    for event in reversed(run.events(Readiness)):
        share = (until.get(event.trigger, progress[-1].time) - event.time) / seconds
        until[event.trigger] = event.time
        lasting = [
            each for each in event.reasons if each.startswith(("disarmed", "vetoed", STARTING))
        ]
        for reason in [*lasting, *faults_among(event.reasons)] or [_READY]:
            shares.setdefault(event.trigger, Counter())[reason] += share  # type: ignore[assignment]
    return dict(sorted(shares.items()))


def in_words(shares: Counter[str]) -> str:
    held = [
        f"{why} {share:.0%}"
        for why, share in shares.most_common()
        if why != _READY and share >= 0.005
    ]
    ready = (
        f"{_READY} for {shares[_READY]:.0%} of the run" if shares[_READY] else "could NEVER fire"
    )
    return ready + f"; held by: {', '.join(held)}" * bool(held)
