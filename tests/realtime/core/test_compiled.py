import os
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from placeloop.core.compiled import exp32, log32
from tests.helpers import ROOT, finish


@given(st.floats(-79, 79, width=32))
def test_fast_exp_and_log(x):
    assert exp32(np.float32(x)) == pytest.approx(np.exp(float(x)), rel=1e-5)
    assert log32(np.float32(np.exp(x))) == pytest.approx(x, abs=1e-5)


def test_kernels_work_where_no_cache_folder_can_be_made(tmp_path, processes):
    (tmp_path / "mine.py").write_text(
        "from placeloop.core.compiled import kernel\n"
        "@kernel\ndef twice(x): return 2 * x\n"
        "print(twice(21))"
    )
    (blocked := tmp_path / "__pycache__").touch()  # a file stops even root
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert finish(processes.launch([sys.executable, "mine.py"], env=os.environ | folders)) == "42\n"


DECODING = """
import hashlib
import numpy as np
from placeloop import api
from placeloop.decoders.decoder import Step
from tests.place_cells import LINE, firing, shuttle, teach
(decoder,) = api.engine({"space": LINE}).decoders
spikes, digest = api.recording(**firing(20)).spikes, hashlib.sha256()
teach(decoder, shuttle(spikes.times)[:, None], 0.01, spikes, range(len(spikes)))
for time in np.arange(1, 500) / 50:
    digest.update(decoder.step(Step(time, spikes.between(time - 0.02, time))).posterior)
print(digest.hexdigest())
"""


def test_the_run_that_compiles_decodes_to_the_bit_as_later_ones_do(tmp_path, processes):
    """On a fresh checkout it fills the usual cache, which spares the other tests a minute each."""
    is_cached = any(ROOT.glob("realtime/**/state_filter*.nbi")) or "NUMBA_CACHE_DIR" in os.environ
    environment = os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_DEBUG_CACHE": "1"}
    environment |= {"NUMBA_CACHE_DIR": str(tmp_path)} if is_cached else {}
    first, second = (
        finish(processes.launch([sys.executable, "-c", DECODING], env=environment))
        for _ in range(2)
    )
    assert "data saved" in first and "data loaded" in second
    assert first.split()[-1] == second.split()[-1] and len(first.split()[-1]) == 64
