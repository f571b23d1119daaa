"""Launches `on_ranks.py` and `priors_on_ranks.py` on one, two and three ranks."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# MPICH's waiting ranks give way by themselves. Its "heavy yield" would make them sleep, and each
# reduction ten times as slow.
ENVIRONMENT = {"OMP_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "900"}

# CI sets the variable, so that a broken MPI fails there instead of being skipped.
pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("pylops_mpi") is None and not os.environ.get("REQUIRE_MPI"),
    reason="needs the mpi extra",
)


def launch(ranks, *arguments):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    # Unlike plain mpiexec, gforker opens no network port.
    launcher = shutil.which("mpiexec.gforker", path=path) or shutil.which("mpiexec", path=path)
    result = subprocess.run(
        [launcher, "-n", str(ranks), sys.executable, *arguments],
        cwd=ROOT,
        env=os.environ | ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=930,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("name", ["on_ranks.py", "priors_on_ranks.py"])
def test_on_ranks(name, ranks):
    # With mpi4py's runner, a failure on one rank aborts the others instead of leaving them waiting.
    options = ["-xq", "-p", "no:cacheprovider", "--capture=sys", f"tests/{name}"]
    assert launch(ranks, "-m", "mpi4py", "-m", "pytest", *options).count(" passed") == ranks
