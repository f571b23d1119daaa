"""JAX's arrays and PyLops' `JaxOperator` on the CPU, against the same calls with NumPy."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_arrays_and_operators_of_jax():
    """In a process of its own, since JAX's threads forbid a later fork."""
    pytest.importorskip("jax")
    command = [sys.executable, "-W", "error::RuntimeWarning", Path(__file__).with_name("on_jax.py")]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
