"""Solve a problem with an installed copy of the package, by the engine named as the argument."""

import sys
from pathlib import Path

import numpy as np

import pylops_tensor

package = Path(pylops_tensor.__file__).parent
assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists()

image = np.random.default_rng(0).random((300, 400, 3))
example = pylops_tensor.problems.color_stein_example(image, rng=0)
x, info = pylops_tensor.gkb_tikhonov(example.op, example.b, example.noise_norm)
engine = "numba" if "pylops_tensor._kernels.fused.loops" in sys.modules else "numpy"
print(f"{engine}: k = {info.iterations}, error = {example.error(x):.3f}")
assert info.converged and example.error(x) < 0.1 and engine == sys.argv[1]
