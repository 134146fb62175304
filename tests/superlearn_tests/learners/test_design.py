"""Sparse cross-products, against the same terms held dense."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from superlearn._learners.design import Design


@pytest.mark.parametrize("n_levels", [0, 4])
def test_cross_products_whole_and_in_parts(n_levels):
    rng = np.random.default_rng(0)
    flags = rng.normal(size=(90, 6)) * (rng.random((90, 6)) < 0.3)
    levels = rng.integers(4, size=(90, 1)) == np.arange(n_levels)
    design = Design(rng.normal(size=(3, 90)), csr_array(np.hstack([flags, levels])), n_levels)
    weights, terms = rng.random((2, 90)), design.to_dense()
    expected = (terms * weights[:, None]) @ terms.T
    for each in (design, design.in_parts([slice(0, 40), slice(40, 90)])):
        assert_allclose(each.gram(weights)[..., :9], expected[..., :9], atol=1e-12)
