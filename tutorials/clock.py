"""
A really blurred photograph
===========================

The camera moved sideways while scikit-image's ``clock`` was taken (Stefan van der Walt, public
domain). Nobody knows the exact blur, or the noise.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

from pylops_tensor import deblur, restore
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
# ``deblur`` is linear, so it trades grain against detail everywhere alike. ``restore`` smooths
# where patches recur, and notices that our PSF is not exact. The true movement was not steady,
# which leaves ghosts of the clock beside it; a higher ``strength`` calms them.
linear, _ = deblur(image, psf)
restored, info = restore(image, psf)
print(f"Blur of {length} pixels. {info.message}")

figure, (top, bottom) = plt.subplots(2, figsize=(8, 6.6), layout="constrained")
plot_before_after(image, linear, top, labels=("as taken", "deblur"))
plot_before_after(image, restored, bottom, labels=("as taken", "restore"))
figure.savefig("clock.png")
