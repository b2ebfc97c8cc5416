"""Nothing that a release offered may go. Each .txt file here lists one, and never changes."""

import re
from pathlib import Path

import pytest

from tests.released.surface import PARTS, collected

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))
# Defaults that gave wrong results, and their successors. Stating the old value still works.
CORRECTED = {
    "mark_bandwidth_uv=20.0": "mark_bandwidth_uv=null",
    "jump_rate_hz=0.002": "jump_rate_hz=1e-05",
}


def is_kept(item, found):
    """What a call or a table needs may become less, and never more."""
    if not item.startswith("needs:"):
        return CORRECTED.get(item, item) in found
    needs = (each for each in found if each.startswith("needs:"))
    return any(set(re.split("[:,]", each)) <= {"", *re.split("[:,]", item)} for each in needs)


def promised(release, part):
    section = re.search(rf"^\[{part}\]\n(.+?)\n$", release.read_text("utf-8"), re.S | re.M)[1]
    return dict(line.split(": ", 1) for line in section.splitlines())


@pytest.mark.parametrize("part", PARTS)
def test_all_that_was_released_is_still_there(part, tmp_path):
    found = collected(part, tmp_path)
    lost = [
        f"{release.stem}, {subject}: {item}"
        for release in RELEASES
        for subject, items in promised(release, part.__name__).items()
        for item in items.split()
        if not is_kept(item, found.get(subject, ()))
    ]
    assert RELEASES and not lost, "\n".join(lost)
