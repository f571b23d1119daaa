import importlib.util
import os
import sys

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("UCX_TLS", "self,sm")  # MPI over shared memory only, without a network port

_EXTRAS = {
    "numba": ["pylops_tensor/_kernels/fused"],
    "matplotlib": ["pylops_tensor/plotting.py"],
    "pyproximal": ["pylops_tensor/proximal.py"],
    "pylops_mpi": ["pylops_tensor/distributed"],
}
collect_ignore = [
    path
    for module, paths in _EXTRAS.items()
    if importlib.util.find_spec(module) is None
    for path in paths
]
collect_ignore_glob = ["tests/*on_ranks.py", "tests/on_jax*.py"]  # run in processes of their own
collect_ignore += ["tests/in_a_fork.py", "tests/with_a_broken_compiler.py"]  # and so do these


def pytest_configure(config):
    if getattr(config.option, "numprocesses", None):  # BLAS's idle threads would spin on every core
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
