import doctest
import inspect
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from placeloop import api, extend
from tests.helpers import ROOT


def test_the_python_examples_run(track_file, tmp_path, monkeypatch):
    shutil.copy(track_file, tmp_path / "rat.npz")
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
    given = [name for name in given if "ClassVar" not in str(given[name])]
    assert not [
        name
        for name in given
        if not re.search(rf"\b{name}\b", thing.__doc__.partition("Example:")[0])
    ]
