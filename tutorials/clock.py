"""
A really blurred photograph
===========================

The camera moved sideways while scikit-image's ``clock`` was taken (Stefan van der Walt, public
domain). Nobody knows the exact blur, or the noise.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

from pylops_tensor import estimate_psf, restore
from pylops_tensor.plotting import plot_before_after

image = skimage.data.clock()

# %%
# A steady movement over ``n`` pixels wipes out waves whose length divides ``n``. These gaps in the
# spectrum of the rows show as a dip in its cepstrum, at ``n``.
spectrum = np.abs(np.fft.rfft(np.diff(image.astype(float)), 400)) ** 2
cepstrum = np.fft.irfft(np.log(spectrum.mean(axis=0)))
length = 10 + int(cepstrum[10:80].argmin())
guess = np.ones((1, length))
guessed, _ = restore(image, guess)

# %%
# The true movement was neither steady nor level, which leaves ghosts of the clock beside it.
# ``estimate_psf`` refines the guess, and the ghosts fade. It needs no guess, though a picture with
# so few edges gains from one.
psf, info = estimate_psf(image, psf0=guess)
restored, _ = restore(image, psf)
print(f"Guessed a line of {length} pixels. {info.message}")

figure, (top, bottom) = plt.subplots(2, figsize=(9, 6.4), layout="constrained")
plot_before_after(image, guessed, top, labels=("as taken", "with the guess"), psf=guess)
plot_before_after(image, restored, bottom, labels=("as taken", "with estimate_psf"), psf=psf)
figure.savefig("clock.png")
