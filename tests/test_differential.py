"""Random problems under random options. `differential.py` says what must hold."""

import differential
import pytest

ONCE_WRONG = [1416, 2439, 2983, 3430, 5868, 6114, 6558, 10703, 11432, 11653, 25258]
SLOW = [
    pytest.param(seed, marks=pytest.mark.slow)
    for seed in (*range(-60, -20), *range(100, 400), *ONCE_WRONG)
]


@pytest.mark.parametrize("seed", [*range(-20, 100), *SLOW])
def test_converged_means_right_and_a_warning_has_a_cause(seed):
    case, _, faults = differential.run(seed)
    assert not faults, (case.solver, case.traits, case.options)
