import doctest
import inspect
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from placeloop import api, extend
from tests.helpers import ROOT, VERSION_1


def test_the_python_examples_run(track_file, tmp_path, monkeypatch):
    shutil.copy(track_file, tmp_path / "rat.npz")
    shutil.copytree(VERSION_1 / "run", tmp_path / "runs/day1")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text("utf-8"), re.S
    ):
        exec(example, names)
    assert np.nanmedian(names["errors"]) < 10 and names["estimates"]


def public():
    doors = (getattr(door, name) for door in (api, extend) for name in door.__all__)
    things = (each for each in doors if inspect.isfunction(each) or inspect.isclass(each))
    return sorted(
        {each for each in things if "placeloop" in each.__module__}, key=lambda each: each.__name__
    )


@pytest.fixture(scope="module")
def folder(track_file, tmp_path_factory):
    path = tmp_path_factory.mktemp("examples")
    shutil.copy(track_file, path / "rat.npz")
    shutil.copytree(VERSION_1 / "run", path / "run")
    api.train(api.open_recording(track_file), "mua", position_bandwidth_cm=5).save(path / "model")
    return path


@pytest.mark.parametrize("thing", public(), ids=lambda each: each.__name__)
def test_each_public_name_explains_its_parameters_with_an_example_that_runs(
    thing, folder, monkeypatch
):
    monkeypatch.chdir(folder)
    names = {**vars(api), **vars(extend), "api": api, "np": np, "Path": Path}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, thing.__name__, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed

    methods = [each for name, each in vars(thing).items() if not name.startswith(("_", "model_"))]
    assert all(map(inspect.getdoc, filter(inspect.isfunction, methods)))
    if thing in (extend.Reading, extend.Decoder):  # these describe each field beside it
        return
    given = (
        getattr(thing, "__annotations__", {})
        if inspect.isclass(thing)
        else inspect.signature(thing).parameters
    )
    given = [name for name in given if "ClassVar" not in str(given[name]) and name[0] != "_"]
    assert not [
        name
        for name in given
        if not re.search(rf"\b{name}\b", thing.__doc__.partition("Example:")[0])
    ]


def test_a_dead_wire_given_as_nan_is_zero_and_padding_stays():
    marks = [[1, np.nan, 3], [1, 2, np.nan], [4, np.nan, np.nan]]
    recording = api.recording(spike_times=[1, 2, 3], spike_groups=[0, 1, 1], spike_marks=marks)
    np.testing.assert_array_equal(
        recording.spikes.marks, [[1, 0, 3], [1, 2, np.nan], [4, 0, np.nan]]
    )
    assert "dead wire" in recording.notes[0]


def test_a_loaded_model_takes_the_keys_of_a_run(track_file, tmp_path):
    recording = api.open_recording(track_file)
    api.train(recording, "sorted", (0, 20), position_bandwidth_cm=5).save(tmp_path / "m")
    assert len(api.load_model(tmp_path / "m", step_ms=100).decode(recording, (30, 31)).times) == 10
    for wrong in ({"step": 5}, {"kind": "mua"}):
        with pytest.raises(api.InputError):
            api.load_model(tmp_path / "m", **wrong)
