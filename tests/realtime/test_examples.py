"""The example experiments, started as the manual says, with shorter phases and blocks."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from placeloop.core.messages import Decision
from placeloop.storage.run import Run
from tests.helpers import ROOT, Processes, Subscriber, eventually, finish, tcp, write_config

EXAMPLES = {
    "disrupt_replay": {"duration_s = 600": "duration_s = 35.5", "= 1800": "= 200"},
    "remote_reward": {
        "duration_s = 600": "duration_s = 40",
        "A_BLOCK = 10": "A_BLOCK = 1",
        ', "left", "right"]': "]",
    },
}


def shortened(name, file):
    text = (ROOT / "examples" / name / file).read_text()
    for old, new in EXAMPLES[name].items():
        text = text.replace(old, new)
    return text


def perform(name, folder, publish):
    with Processes(folder) as processes, Subscriber(publish) as stream:
        serve = processes.start("serve", "--config", "rig.toml")
        run = processes.start("run", "rig.toml", "--out", "run", "--headless")
        task = processes.launch([sys.executable, "task.py", publish])
        if name == "disrupt_replay":  # the operator cuts the rest short
            eventually(lambda: stream.records("trigger") or task.poll() is not None, 200)
            finish(processes.start("control", "stop", publish))
        printed = task.communicate(timeout=200)[0]
        assert task.returncode == 0, printed
        finish(run)
        serve.kill()
        return Run(folder / "run"), printed, serve.communicate()[0]


@pytest.fixture(scope="module")
def performed(tmp_path_factory):
    """Both at once, since they mostly wait."""
    with ThreadPoolExecutor() as pool:
        futures = {}
        for name in EXAMPLES:
            folder = tmp_path_factory.mktemp(name)
            (folder / "task.py").write_text(shortened(name, "task.py"))
            config = shortened(name, "rig.toml").replace("tcp://127.0.0.1:5566", tcp())
            ports = write_config(folder / "rig.toml", config + "[interlock]\nmax_delay_ms = 500")
            futures[name] = pool.submit(perform, name, folder, ports.publish)
    return futures


def stimuli(run):
    delivered = {each.number for each in run.deliveries() if each.outcome == "delivered"}
    return [each for each in run.events(Decision) if each.number in delivered]


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_is_short(name):
    for file in ("rig.toml", "task.py"):
        assert len((ROOT / "examples" / name / file).read_text().splitlines()) < 40


def test_one_arms_replay_is_disrupted_at_rest_and_only_then(performed):
    run, printed, served = performed["disrupt_replay"].result()
    (_, start, _), given = run.phases()[1], stimuli(run)
    assert given and all(each.time > start and each.evidence["arm"] == "right" for each in given)
    assert printed.count("disrupted") == served.count("reached") == len(given)
    assert run.logged("note")[0]["text"].startswith("The model errs by")


def test_a_remote_place_is_rewarded_and_moves_with_the_block(performed):
    run, printed, served = performed["remote_reward"].result()
    assert re.findall(r"rewarded (\w+)", printed) == ["left", "right"]
    left, right = (each.evidence for each in stimuli(run))
    assert left["decoded"][0] < 70 and right["decoded"][0] > 130 and served.count("reached") == 2
    assert min(left["distance_cm"], right["distance_cm"]) >= 30
