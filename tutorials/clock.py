"""
A really blurred photograph
===========================

The camera moved sideways while scikit-image's ``clock`` was taken (Stefan van der Walt, public
domain). Nobody knows the exact blur, or the noise.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

from pylops_tensor import deblur, estimate_noise
from pylops_tensor.plotting import plot_before_after

image = skimage.data.clock()

# %%
# A steady movement over ``n`` pixels wipes out waves whose length divides ``n``. These gaps in the
# spectrum of the rows show as a dip in its cepstrum, at ``n``.
spectrum = np.abs(np.fft.rfft(np.diff(image.astype(float)), 400)) ** 2
cepstrum = np.fft.irfft(np.log(spectrum.mean(axis=0)))
length = 10 + int(cepstrum[10:80].argmin())
psf = np.ones((1, length))

# %%
# With nothing but the PSF, ``deblur`` fits all that it can, the errors of our PSF included. Asking
# only for a fit down to the estimated noise gives a calmer picture with less detail.
sharp, info = deblur(image, psf)
calm, calm_info = deblur(image, psf, noise_norm=estimate_noise(image))
print(
    f"blur of {length} pixels; mu = {info.mu:.2g} by GCV, {calm_info.mu:.2g} by the noise estimate"
)

figure, (top, bottom) = plt.subplots(2, figsize=(8, 6.6), layout="constrained")
plot_before_after(image, sharp, top, labels=("as taken", "deblur(image, psf)"))
plot_before_after(image, calm, bottom, labels=("as taken", "with noise_norm"))
figure.savefig("clock.png")
