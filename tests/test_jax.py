"""JAX's arrays and PyLops' `JaxOperator` on the CPU, against the same calls with NumPy."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.parametrize("script", ["on_jax.py", "on_jax_traced.py"])
def test_arrays_operators_and_transformations_of_jax(script):
    """In a process of its own, since JAX's threads forbid a later fork."""
    pytest.importorskip("jax")
    command = [
        sys.executable,
        "-W",
        "error::RuntimeWarning",
        "-W",
        "error::UserWarning",
        Path(__file__).with_name(script),
    ]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
