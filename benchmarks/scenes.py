"""Stand-ins for the paper's two pictures, which cannot be installed from a package."""

import numpy as np
import skimage.data
import skimage.transform

PICTURE = (576, 787, 3)
CUBE = (1019, 1337, 33)


def picture(shape: tuple[int, ...] = PICTURE) -> np.ndarray:
    """scikit-image's `coffee` photograph (CC0, Rachel Michetti), resized."""
    return skimage.transform.resize(skimage.data.coffee(), shape[:2])


def cube(shape: tuple[int, ...] = CUBE) -> np.ndarray:
    """Not a measured cube: that photograph, its three colours spread smoothly over the bands."""
    wavelengths = np.linspace(400, 720, shape[2])
    responses = np.exp(-0.5 * ((wavelengths - np.array([[610], [540], [450]])) / 45) ** 2)
    return picture(shape) @ (responses / responses.sum(axis=0))
