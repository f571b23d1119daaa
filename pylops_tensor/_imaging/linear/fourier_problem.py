"""The linear model of `deblur` on a canvas, where it has a spectrum for any PSF."""

import math
from dataclasses import replace

import numpy as np

from ... import _memory
from ..._kernels.vectors import chunks
from ..._rules.curves import Histogram, Spectrum
from ..._typing import Array
from ..arrangement import Arrangement
from ..canvas import Canvas
from ..completion import Completion, Gaps
from ..psf.checked import Psf
from .model import correction_spectrum

# Beyond the margins, so that the scene's opposite ends are as good as independent.
_SPARE = 6
_PROBE_ACCURACY = 1e-4
_PROBE_ENTRIES = 2**14
_BYTES_PER_ENTRY = 80
_ENTRIES_AT_ONCE = 2**18


class FourierProblem:
    """In double precision, with `misfit` over `unit` as the data and mu over ``scale^2``.

    The margins take up degrees of freedom that the spectrum does not show. So if a rule
    `needs_trace`, white noise is completed beside the data, and its energies count them.
    """

    def __init__(
        self, misfit: Array, unit: float, psf: Psf, is_periodic: bool, needs_trace: bool
    ) -> None:
        self._psf, self._unit = psf, unit
        self._arrangement = arrangement = Arrangement(misfit.shape, None, psf.blurred_axes)
        weights, centre = arrangement.kernel(psf)
        frame, margins = arrangement.frame, [m - 1 + _SPARE for m in weights.shape]
        self._canvas = canvas = (
            Canvas(frame, frame) if is_periodic else Canvas.around(frame, margins)
        )
        frames = arrangement.stack(misfit)[0]
        _memory.require(
            _BYTES_PER_ENTRY * (len(frames) + 2) * canvas.size, "deblur", "Crop the PSF."
        )
        transfer = canvas.transfer(weights, centre, np.dtype(np.float64))

        def completion_of(data: Array) -> Completion:
            gaps = Gaps(canvas, np.ones(data.shape, bool))
            return Completion(gaps, transfer, canvas.pad(data, "constant"))

        self._data, self._probe = completion_of(frames / np.float64(unit)), None
        if needs_trace and not is_periodic:
            count = math.ceil(_PROBE_ENTRIES / frames[0].size)
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, *frame))
            self._probe = completion_of(signs * math.sqrt(len(frames) / count))
        prior = correction_spectrum(canvas)
        squares = np.abs(transfer) ** 2 * prior
        self.scale = math.sqrt(squares.max())
        self._values = squares / squares.max()
        self._precision = squares.max() / prior

    @property
    def steps(self) -> int:
        return self._data.steps

    def curve(self) -> Spectrum:
        """With the margins as they stand. Its norms are exact for the mu that completed them."""
        energies = self._data.energies()
        if self._probe is None:
            counts = self._canvas.multiplicity() * len(self._data.spectrum)
            counts = np.broadcast_to(counts.astype(np.float64), energies.shape)
        else:
            counts = self._probe.energies()
        histogram = Histogram()
        for rows in chunks(len(counts), max(1, _ENTRIES_AT_ONCE // counts[0].size)):
            histogram.add(*(each[rows].reshape(-1) for each in (self._values, energies, counts)))
        return histogram.spectrum()

    def complete(self, mu: float, accuracy: float, maxiter: int) -> bool:
        """Whether the objective reached that relative accuracy, within `maxiter` steps in all."""
        rho = mu * self._precision
        if self._probe is not None:
            _complete(self._probe, rho, max(accuracy, _PROBE_ACCURACY), maxiter)
        return _complete(self._data, rho, accuracy, maxiter)

    def correction(self) -> Array:
        """For the last mu, on the scene that the frames see."""
        canvas, arrangement = self._canvas, self._arrangement
        scene = tuple(np.add(arrangement.shape, np.sum(self._psf.margins, axis=1)).tolist())
        x = self._data.solve(np.zeros_like(self._data.spectrum), lambda _: None)
        for place, axis, pad in zip(
            canvas.axes, arrangement.frame_axes, canvas.padding, strict=True
        ):
            first = pad[0] - self._psf.margins[axis][0]
            x = x.take(first + np.arange(scene[axis]), place, mode="wrap")
        return replace(arrangement, shape=scene).unstack(self._unit * x)


def _complete(completion: Completion, rho: Array, accuracy: float, maxiter: int) -> bool:
    completion.weigh(rho)
    tolerance = math.inf
    # The objective's least value is only known once it is nearly reached.
    while (wanted := accuracy * completion.objective()) < tolerance / 2:
        tolerance = wanted
        completion.minimise(completion.spectrum, tolerance, maxiter - completion.steps)
    return completion.excess <= tolerance
