"""Comparing and filtering patches with NumPy. Pictures are flat, in single precision.

A patch and a search window are each a list of runs: flat offsets at which `RUN` entries follow
one another.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._typing import Array
from ..vectors import chunks

RUN = 8
GROUP = 32
# Of the Gram matrix's trace. Single precision cannot invert it with less.
LEAST_RIDGE = 1e-5

_CHUNK_ENTRIES = 2**17


def entries(runs: Array) -> Array:
    """Every offset of `runs`."""
    return (runs[:, None] + np.arange(RUN)).reshape(-1)


def distances(
    guide: Array, references: Array, corners: Array, patch: Array, window: Array
) -> Array:
    """The squared distance from each reference patch to each patch of the window at its corner."""
    out = np.zeros((references.size, window.size, RUN), np.float32)
    double_runs = sliding_window_view(guide, 2 * RUN - 1)
    for part in chunks(references.size, max(1, _CHUNK_ENTRIES // (window.size * RUN))):
        sums = np.zeros((RUN, window.size, references[part].size), np.float32)
        for run in patch:
            seen = np.ascontiguousarray(double_runs[corners[part, None] + window + run].T)
            for entry in range(RUN):
                gap = seen[entry : entry + RUN] - guide[references[part] + run + entry]
                sums += np.square(gap, out=gap)
        out[part] = sums.T
    return out.reshape(references.size, window.size * RUN)


def filter_groups(
    noisy: Array,
    pilot: Array,
    groups: Array,
    patch: Array,
    ridges: Array,
    sums: Array,
    votes: Array,
) -> None:
    """Add the estimate of each patch in each group to `sums`, and its weight to `votes`."""
    identity = np.eye(GROUP, dtype=np.float32)
    offsets = entries(patch)
    for part in chunks(len(groups), max(1, _CHUNK_ENTRIES // (GROUP * offsets.size))):
        places = groups[part, :, None] + offsets
        rows = pilot[places]
        rows -= rows.mean(axis=1, keepdims=True)
        gram = rows @ rows.transpose(0, 2, 1)
        gram /= np.maximum(ridges[part], LEAST_RIDGE * np.einsum("gkk->g", gram))[:, None, None]
        mixing = identity + np.float32(1 / GROUP) - np.linalg.inv(identity + gram)
        vote = 1 / np.square(mixing).sum(axis=2, keepdims=True)
        np.add.at(sums, places.reshape(-1), (vote * (mixing @ noisy[places])).reshape(-1))
        np.add.at(votes, places.reshape(-1), np.repeat(vote.reshape(-1), offsets.size))
