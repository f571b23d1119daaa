"""The package as a whole: its documents' examples, and how it behaves in a new process."""

import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from references import HAS_NUMBA

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]

PRODUCT = """
import numpy as np, pylops_tensor
op = pylops_tensor.Sylvester([2 * np.eye(600) + np.eye(600, k=1)] * 2)
assert (op @ np.ones(op.dims))[:-1, :-1].min() == 6
"""
TWO_THREADS = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
HELPERS = """
import threading
def helpers():
    return sum(thread.name == "pylops_tensor" for thread in threading.enumerate())
"""


def run(script, folder=ROOT, **variables):
    command, environment = [sys.executable, "-c", script], os.environ | variables
    result = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def without(*modules):
    return f"import sys; sys.modules.update(dict.fromkeys({modules}))\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_in_the_documents_run_and_converge(page):
    pytest.importorskip("skimage")
    names = {}
    for example in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        exec(example, names)
        assert "info" not in names or names["info"].converged


def test_import_loads_no_extras():
    loaded = run("import sys, pylops_tensor; print(*sys.modules)").split()
    assert not {"matplotlib", "mpi4py", "dask", "pylops_tensor._kernels.fused.loops"} & set(loaded)


@pytest.mark.slow
def test_only_chunks_need_dask():
    script = """
import numpy as np
from pylops_tensor import _memory
from pylops_tensor import deblur
_memory.available_bytes = lambda: 2**24
image, psf = np.random.default_rng(0).random((600, 600)), np.ones((3, 3))
print(deblur(image, psf, mu=1)[1].assumed["tiles"] > 1)
try: deblur(image, psf, chunks=100)
except ImportError as error: print(error)
"""
    output = run(without("dask", "threadpoolctl") + script)
    assert output.startswith("True") and "pylops-tensor[dask]" in output


def test_works_without_numba():
    script = "try: pylops_tensor.Stein([[[2]]], engine='numba')\nexcept ImportError as e: print(e)"
    assert "pip install numba" in run(without("numba") + PRODUCT + script)


@pytest.mark.parametrize(
    ("module", "needs", "extra"),
    [("distributed", "pylops_mpi", "[mpi]"), ("plotting", "matplotlib", "[plot]")],
)
@pytest.mark.slow
def test_missing_extra_says_how_to_install_it(module, needs, extra):
    script = f"try: import pylops_tensor.{module}\nexcept ImportError as error: print(error)"
    assert extra in run(without(needs) + script)


@pytest.mark.skipif(not HAS_NUMBA, reason="needs numba")
@pytest.mark.slow
@pytest.mark.parametrize("processor", [{}, {"NUMBA_CPU_NAME": "generic"}])
def test_compiling_needs_no_disk_and_no_special_processor(processor, tmp_path):
    homes = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(tmp_path))
    loaded = run(PRODUCT + "import sys; print(*sys.modules)", **homes, **processor).split()
    assert "pylops_tensor._kernels.fused.loops" in loaded and not any(tmp_path.iterdir())


@pytest.mark.skipif(not hasattr(os, "fork") or os.cpu_count() < 2, reason="needs fork, two cores")
@pytest.mark.slow
def test_threads_survive_a_fork():
    script = """
import multiprocessing
def child():
    return (op @ np.ones(op.dims))[0, 0], helpers()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.apply(child))
"""
    corner, helpers = run(PRODUCT + HELPERS + script, OMP_NUM_THREADS="2").split()
    assert float(corner) == 6 and helpers == "1"


@pytest.mark.slow
def test_products_after_the_main_thread_has_ended():
    script = """
import atexit
def late():
    threading.main_thread().join()
    print((op @ np.ones(op.dims))[0, 0])
threading.Thread(target=late).start()
atexit.register(lambda: print((op @ np.ones(op.dims))[0, 0]))
"""
    assert run(PRODUCT + HELPERS + script, OMP_NUM_THREADS="2").split() == ["6.0", "6.0"]


@pytest.mark.skipif(not HAS_NUMBA or os.cpu_count() < 2, reason="needs numba and two cores")
@pytest.mark.slow
def test_every_way_to_limit_threads():
    if importlib.util.find_spec("threadpoolctl") is None:  # importing it would limit this process
        pytest.skip("needs threadpoolctl")
    script = """
import os, numba, threadpoolctl, numpy as np, pylops_tensor
op = pylops_tensor.Sylvester([np.eye(800, k=1)] * 2, engine="numpy")
def count():
    op @ np.ones(op.dims)
    print(helpers())
with threadpoolctl.threadpool_limits(1):
    count()
os.environ["OMP_NUM_THREADS"] = "1,1"
count()
os.environ["OMP_NUM_THREADS"] = "2"
numba.set_num_threads(1)
count()
numba.set_num_threads(2)
count()
"""
    assert run(HELPERS + script, **TWO_THREADS).split() == ["0", "0", "0", "1"]
