import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from placeloop.decoders.bayesian.diagonals import as_diagonals, multiply


@given(seed=st.integers(0, 1000), density=st.floats(0, 0.5))
def test_diagonals_multiply_like_scipy(seed, density):
    random = np.random.default_rng(seed)
    matrix = sparse.csr_array(random.random((60, 60)) * (random.random((60, 60)) < density))
    vector, out = random.random(60, np.float32), np.zeros(60, np.float32)
    for transposed, expected in ((False, matrix @ vector), (True, vector @ matrix)):
        multiply(*as_diagonals(matrix), vector, out, transposed)
        np.testing.assert_allclose(out, expected, rtol=1e-5)
