import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxroi.bitstream import Tables
from jaxroi.errors import ModelError


def test_missing_mass_goes_to_the_escape():
    tables = Tables.from_pmfs([np.array([0.5, 0.25]), np.array([1.0]), np.zeros(2)], [-1, 0, 7])
    assert len(tables) == 3
    assert tables.frequencies.tolist() == [32768, 16384, 16384, 65535, 1, 1, 1, 65534]


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 5, 100, 4000]), st.sampled_from([0.1, 1, 4, 20]))
def test_no_move_of_one_count_shortens_the_code_noticeably(seed, size, spread):
    pmf = np.exp(spread * np.random.default_rng(seed).normal(size=size + 1))
    pmf /= pmf.sum()
    counts = Tables.from_pmfs([pmf[:-1]], [0]).frequencies
    assert counts.sum() == 65536 and counts.min() >= 1
    best_gain = (pmf * np.log1p(1 / counts)).max()
    least_loss = (-pmf[counts > 1] * np.log1p(-1 / counts[counts > 1])).min()
    assert best_gain <= 1.04 * least_loss


def test_arrays_round_trip_without_padding(gaussians):
    arrays = gaussians.to_arrays()
    assert arrays["frequencies"].nbytes == 2 * (gaussians.lengths + 1).sum()
    for name, values in Tables.from_arrays(arrays).to_arrays().items():
        np.testing.assert_array_equal(values, arrays[name])
    with pytest.raises(ValueError, match="read-only"):
        gaussians.frequencies[0] = 1


@pytest.mark.parametrize(
    "change",
    [
        {"lowest": None},
        {"lowest": [0, 0]},
        {"lowest": [2**31]},
        {"lowest": [[0]]},
        {"lengths": [3]},
        {"lengths": [-1]},
        {"frequencies": [1.0, 65534.0, 1.0]},
        {"frequencies": [0, 65535, 1]},
        {"frequencies": [1, 65533, 1]},
    ],
)
def test_malformed_arrays_are_refused(change):
    arrays = {"frequencies": [1, 65534, 1], "lengths": [2], "lowest": [0]}
    assert len(Tables.from_arrays({name: np.array(values) for name, values in arrays.items()})) == 1
    with pytest.raises(ModelError):
        Tables.from_arrays({name: np.array(values) for name, values in (arrays | change).items() if values})


@pytest.mark.parametrize("pmf", [[], [np.nan], [np.inf], [-0.1, 0.5], [0.7, 0.7], [0.0] * 65536], ids=len)
def test_impossible_probabilities_are_refused(pmf):
    with pytest.raises(ModelError):
        Tables.from_pmfs([np.array(pmf)], [0])
