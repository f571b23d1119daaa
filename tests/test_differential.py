"""Random problems under random options. `differential.py` says what must hold."""

import differential
import pytest


@pytest.mark.parametrize("seed", range(400))
def test_converged_means_right_and_a_warning_has_a_cause(seed):
    case, _, faults = differential.run(seed)
    assert not faults, (case.solver, case.traits, case.options)
