"""Random problems under random options. `differential.py` says what must hold."""

import differential
import pytest

ONCE_WRONG = [1416, 2439, 2983, 3430, 5868, 6114, 6558, 10703, 11432, 11653, 25258]
ONCE_WRONG += [5590, 10421, 11762, 18088, 22894, 23826, 24423, 24485, 29286, 33041, 35421]
ONCE_WRONG += [45487]
ONCE_WRONG_EQUATIONS = [4713, 5770, 6110, 6515, 7260, 10833, 12083, 13385, 15113, 21031, 21821]
SLOW = [
    pytest.param(seed, marks=pytest.mark.slow)
    for seed in (*range(-60, -20), *range(100, 400), *ONCE_WRONG)
]


@pytest.mark.parametrize("seed", [*range(-20, 100), *SLOW])
def test_converged_means_right_and_a_warning_has_a_cause(seed):
    case, _, faults = differential.run(seed)
    assert not faults, (case.solver, case.traits, case.options)


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(s, marks=pytest.mark.slow) for s in range(quick, slow))]


@pytest.mark.parametrize("seed", [*seeds(12, 200), 4839, 5763, 5948])
def test_penalties_bounds_and_total_variation(seed):
    description, _, faults = differential.FAMILIES["penalised"](seed)
    assert not faults, description


@pytest.mark.parametrize("seed", [*seeds(40, 300), *ONCE_WRONG_EQUATIONS])
def test_equations(seed):
    description, _, faults = differential.FAMILIES["equations"](seed)
    assert not faults, description


@pytest.mark.parametrize("seed", seeds(4, 30))
def test_sparsity(seed):
    description, _, faults = differential.FAMILIES["sparse"](seed)
    assert not faults, description


@pytest.mark.parametrize("seed", seeds(9, 35))
def test_posterior(seed):
    description, _, faults = differential.FAMILIES["posterior"](seed)
    assert not faults, description
