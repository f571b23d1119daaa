"""A version of the package, in a process of its own."""

import contextlib
import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle

from pylops_tensor import KroneckerProduct, Stein, Sylvester

from .cases import Call, Outcome
from .worker import rebuilt

ROOT = Path(__file__).resolve().parents[2]


class _Pickler(cloudpickle.Pickler):
    """Our operators travel as their factors, since their insides differ between versions."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, KroneckerProduct | Stein | Sylvester):
            return rebuilt, (type(value).__name__, value.factors, value.engine)
        return super().reducer_override(value)


class Version:
    def __init__(self, name: str, tree: Path) -> None:
        self.name, self._tree = name, tree
        self._start()

    def __call__(self, call: Call, repeats: int = 1, with_memory: bool = False) -> Outcome:
        try:
            _Pickler(self._process.stdin).dump((call, repeats, with_memory))
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (EOFError, BrokenPipeError):
            code = self._process.wait()
            self._start()
            return Outcome(failure=f"The process ended with code {code}.")

    def close(self) -> None:
        self._process.communicate()

    def _start(self) -> None:
        path = os.pathsep.join([str(self._tree), str(ROOT / "benchmarks")])
        script = "import sys, board.worker; board.worker.serve(sys.argv[1])"
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", script, str(self._tree)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": path},
        )


@contextlib.contextmanager
def version(commit: str | None) -> Iterator[Version]:
    """That of a `commit`, or of the working tree."""
    with tempfile.TemporaryDirectory() as folder:
        if commit is not None:
            command = ["git", "archive", commit, "pylops_tensor"]
            archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE)
            if archive.returncode:
                sys.exit(f"There is no commit {commit!r} in this clone.")
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
        tree = ROOT if commit is None else Path(folder).resolve()
        with contextlib.closing(Version(commit or "working tree", tree)) as started:
            yield started
