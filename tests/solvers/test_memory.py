"""The bound on memory, counted in tensors by tracemalloc."""

import functools
import gc
import os
import tracemalloc

import numpy as np
import pylops
import pytest
from references import distance

from pylops_tensor import (
    ConvergenceWarning,
    Status,
    _memory,
    gkb_tikhonov,
    hessenberg_tikhonov,
    problems,
)
from pylops_tensor._kernels import threads

pytestmark = pytest.mark.filterwarnings("ignore:maxiter:pylops_tensor.ConvergenceWarning")


@functools.cache
def example(name="banded"):
    if name == "dense":
        return problems.collocation_example(140, rng=0)
    return problems.color_stein_example(np.random.default_rng(0).random((900, 800, 3)), 1e-3, 0)


def tensors_used(solve, op, b, *args, **options):
    op.H @ (op @ b)  # plans and compiled code belong to the operator
    gc.disable()
    tracemalloc.start()
    try:
        result = solve(op, b, *args, **options)
        return result, np.divide(tracemalloc.get_traced_memory(), b.nbytes)
    finally:
        tracemalloc.stop()
        gc.enable()


@pytest.mark.parametrize(
    "name", ["banded", pytest.param("dense", marks=pytest.mark.slow), "foreign"]
)
@pytest.mark.parametrize("rule", ["quadrature", "gcv"])
def test_second_pass_gives_the_same_answer_in_seven_tensors(name, rule):
    problem = example("dense" if name == "dense" else "banded")
    op = pylops.Diagonal(problem.solution) if name == "foreign" else problem.op
    noise, x0 = problem.noise_norm / 100, 0.1 * problem.b
    solve = functools.partial(gkb_tikhonov, noise_norm=noise, rule=rule, x0=x0, maxiter=9, xtol=0)
    (expected, full), (_, peak) = tensors_used(solve, op, problem.b)
    assert peak > 9
    (x, info), (_, peak) = tensors_used(solve, op, problem.b, max_memory=2 * x0.nbytes)
    with threads.alone():  # a helper that joins late would leave its scratch with the operator
        _, (kept, _) = tensors_used(solve, op, problem.b, max_memory=2 * x0.nbytes)
    assert peak <= 7 and kept < 1.1
    assert distance(x, expected) < 1e-13 and (info.mu, info.iterations) == (full.mu, 9)


def test_default_budget_follows_the_memory_available(monkeypatch):
    problem = example()
    monkeypatch.setattr(_memory, "available_bytes", lambda: 11 * problem.b.nbytes)
    _, (_, peak) = tensors_used(gkb_tikhonov, problem.op, problem.b, 0, maxiter=12)
    assert peak <= 7


@pytest.mark.parametrize(
    "solve",
    [
        functools.partial(gkb_tikhonov, reorth=True),
        functools.partial(gkb_tikhonov, callback=id),
        hessenberg_tikhonov,
        functools.partial(hessenberg_tikhonov, flexible=True),
    ],
)
@pytest.mark.parametrize("vectors", [0, 4])
def test_solvers_that_need_the_basis_stop_at_the_limit(solve, vectors):
    problem = problems.collocation_example(20, 1e-4, rng=0)
    with pytest.warns(ConvergenceWarning):
        x, info = solve(problem.op, problem.b, 0, max_memory=vectors * problem.b.nbytes)
    assert info.status is Status.MEMORY_LIMIT and info.iterations <= vectors
    assert (problem.error(x) < 0.6) == (vectors > 0)


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/jobs/one", "", ("max", "current", "inactive_file")),
        (
            "4:memory:/jobs/one",
            "memory",
            ("limit_in_bytes", "usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_limit_of_a_parent_control_group_counts(tmp_path, line, folder, names):
    files = {
        "proc/self/cgroup": f"3:cpu:/\n{line}\n",
        f"sys/fs/cgroup/{folder}/jobs/one/memory.{names[0]}": "max",
        f"sys/fs/cgroup/{folder}/jobs/memory.{names[0]}": "1000",
        f"sys/fs/cgroup/{folder}/jobs/memory.{names[1]}": "700",
        f"sys/fs/cgroup/{folder}/jobs/memory.stat": f"{names[2]} 200",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(_memory._cgroup_room(tmp_path)) == [500]


def test_address_space_limit_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**6, 10**6))
    assert _memory.available_bytes() <= 10**6


def test_cached_files_are_room_and_the_high_mark_is_a_limit(tmp_path):
    folder = tmp_path / os.fsdecode(b"sys/fs/cgroup/caf\xe9")
    folder.mkdir(parents=True)
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_bytes(b"0::/caf\xe9\n")
    stat = "inactive_file 100\nactive_file 700\nanon 190"
    for name, text in {"max": "1000", "high": "900", "current": "990", "stat": stat}.items():
        (folder / f"memory.{name}").write_text(text)
    assert sorted(_memory._cgroup_room(tmp_path)) == [710, 810]


@pytest.mark.parametrize("name", ["größenänderung".encode()[:3], "²".encode()])
def test_any_name_of_the_process(tmp_path, name):
    (tmp_path / "status").write_bytes(b"Name:\t" + name + b"\nVmSize:\t 3 kB\n")
    assert _memory._table(tmp_path / "status") == {"VmSize": 3072}
