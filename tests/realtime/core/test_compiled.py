import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from placeloop.core.compiled import exp32, log32


@given(st.floats(-79, 79, width=32))
def test_fast_exp_and_log(x):
    assert exp32(np.float32(x)) == pytest.approx(np.exp(float(x)), rel=1e-5)
    assert log32(np.float32(np.exp(x))) == pytest.approx(x, abs=1e-5)
