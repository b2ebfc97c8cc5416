"""One conclusion of `placeloop check`."""

from dataclasses import dataclass
from typing import Literal

Level = Literal["ok", "warning", "problem"]


@dataclass(frozen=True)
class Finding:
    subject: str
    level: Level
    fact: str
    remedy: str = ""


def judged(subject: str, fact: str, bad: object, remedy: str, level: Level = "warning") -> Finding:
    return Finding(subject, level, fact, remedy) if bad else Finding(subject, "ok", fact)
