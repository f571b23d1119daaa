"""Whether an operator assumes darkness beyond a frame that has seen more of the scene."""

import numpy as np

from ..._problem.system import LinearSystem
from ..._run.info import Status, Verdict
from ..._typing import Array

_RIM, _SHORTEST = 2, 24  # pixels
_DIMMED, _LIT = 0.9, 0.99  # of an even scene's usual image
_ROUGHER = 3.0  # times the steps inside


def dark_outside(system: LinearSystem, x: Array) -> Verdict | None:
    """Such a convolution dims an even scene at its rim, and x must ring there to make up for it."""
    scene = x.reshape(system.dims) / (abs(x).max() or 1)
    long_axes = [axis for axis, n in enumerate(scene.shape) if n >= _SHORTEST]
    if not any(_rings(np.moveaxis(scene, axis, 0)) for axis in long_axes):
        return None
    light = abs(system.op.image(np.ones_like(x)))
    usual = np.quantile(light, 3 / 4)
    is_blur = np.mean(light > _LIT * usual) > 1 / 2 and light.max() * _LIT <= usual
    if not (is_blur and ((light > 0) & (light < _DIMMED * usual)).any()):
        return None
    return Status.NOISE_UNREACHABLE, (
        "x rings along its border. op takes the scene beyond the frame to be dark, but the data "
        "seems to be cut from a larger one. Use Blur, whose boundary is unknown, or restore."
    )


def _rings(scene: Array) -> bool:
    steps = (abs(np.diff(scene, axis=0)) ** 2).reshape(len(scene) - 1, -1).mean(axis=1)
    rim = max(steps[:_RIM].mean(), steps[-_RIM:].mean())
    return bool(rim > _ROUGHER**2 * steps[len(steps) // 4 : -len(steps) // 4].mean())
