"""The priors as a caller states them. On a system, each becomes a `Term`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import axis_index, finite_array, real_type
from .._krylov.spaces import Space
from .._problem.penalty import (
    check_axes,
    check_penalty,
    difference_penalty,
    given_penalty,
    identity_penalty,
    is_automatic,
    require_named_penalty,
)
from .._problem.system import HOW_TO_GIVE_DIMS, LinearSystem, broadcast, declared_shape
from .._typing import Array, Shape
from .base import Bend, Prior, Term
from .functions import Norms, NuclearNorms, Rising, Squares

# The weight of second differences in generalised total variation. Bredies, Kunisch and Pock take 2.
_BEND = 2.0


@dataclass(frozen=True, eq=False)
class Quadratic(Prior):
    """Tikhonov's prior ``||L (x - about)||^2``: x is small, or smooth.

    Parameters
    ----------
    penalty, axes : optional
        L, as in `gkb_tikhonov`. By default the identity.
    about : float or array_like, optional
        By default `x0`.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import priors, regularize
    >>> regularize(np.eye(2), [2, 4], priors.Quadratic(about=10), mu=1)[0]
    array([6., 7.])
    """

    penalty: Any = None
    axes: Any = None
    about: Any = None

    def __post_init__(self) -> None:
        require_named_penalty(self.penalty, self.axes)

    def _term(self, system: LinearSystem, accelerate: bool) -> Term:
        if self.penalty is None or is_automatic(self.penalty):  # which is yet to be chosen
            operator = identity_penalty(system)
        else:
            operator = check_penalty(self.penalty, system, accelerate, self.axes)
        return Term(Squares(system.op.domain), operator, _centre(self.about, system))


@dataclass(frozen=True, eq=False)
class TotalVariation(Prior):
    """The total variation of ``x - about``: it is made of flat pieces, or of ramps.

    Parameters
    ----------
    axes : int, str or tuple of those, optional
        Those along which differences are taken; by default all. The other axes share their edges.
    order : {1, 2}, optional
        With 2 it is total generalised variation, which keeps ramps as well as edges.
    about : float or array_like, optional
        By default `x0`. With 0 it is x itself that is blocky.

    Notes
    -----
    With the forward differences D, none across a border, and the sum ``|.|`` of their 2-norms at
    each place, order 1 is ``|D x|``. Order 2 is the minimum of ``|D x - w| + 2 |D w|`` over all
    fields w, with the differences of every component of w along every axis.

    References
    ----------
    Rudin, Osher and Fatemi, Physica D 60 (1992). Bredies, Kunisch and Pock, SIAM J. Imaging Sci. 3
    (2010).

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import priors, regularize
    >>> x, info = regularize(np.eye(5), [0, 1, 2, 3, 4], priors.TotalVariation(order=2), mu=9)
    >>> x.round(2) + 0
    array([0., 1., 2., 3., 4.])
    """

    axes: Any = None
    order: int = 1
    about: Any = None

    def __post_init__(self) -> None:
        if self.order not in (1, 2):
            raise ValueError(f"TotalVariation has order 1 or 2, not {self.order!r}.")

    def _term(self, system: LinearSystem, accelerate: bool) -> Term:
        if max(system.dims) == 1:
            raise ValueError("Total variation needs at least two unknowns.")
        axes = check_axes(self.axes, system.dims)
        others = tuple(axis for axis, n in enumerate(system.dims) if n > 1 and axis not in axes)
        function = Norms(system.op.domain, pool=_summing(system, others))
        operator = difference_penalty(1, system, axes)
        bend = Bend(_BEND, axes)
        return Term(
            function, operator, _centre(self.about, system), bend=bend if self.order == 2 else None
        )


@dataclass(frozen=True, eq=False)
class L1(Prior):
    """``||weights * (analysis x)||_1``: few entries of x, or of its transform, are not zero.

    Parameters
    ----------
    analysis : operator or matrix, optional
        It makes the coefficients from x, as ``DWT2D(dims)`` does. By default they are x itself.
    weights : array_like, optional
        They broadcast to the coefficients. 0 leaves one free, as for an intercept.

    References
    ----------
    Tibshirani, J. R. Stat. Soc. B 58 (1996).

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import priors, regularize
    >>> regularize(np.eye(3), [0.5, 0.5, 3], priors.L1(weights=[0, 1, 1]), mu=2)[0]
    array([0.5, 0. , 2. ])
    """

    analysis: Any = None
    weights: Any = None

    def _term(self, system: LinearSystem, accelerate: bool) -> Term:
        operator, shape = identity_penalty(system), system.dims
        if self.analysis is not None:
            operator = given_penalty(self.analysis, system, accelerate, "The analysis of L1")
            shape = declared_shape(self.analysis, "dimsd", operator.parts[0].range.size)
        space = operator.parts[0].range
        if self.weights is None:
            return Term(Norms(space), operator)
        weights = _entries(
            finite_array(self.weights, "The weights of L1"),
            shape,
            space,
            "The weights of L1",
            "the coefficients",
        )
        if weights.dtype.kind == "c" or (weights < 0).any() or not space.count_nonzero(weights):
            raise ValueError("The weights of L1 must be real, none negative, and not all zero.")
        return Term(Norms(space, weights.astype(real_type(space.dtype))), operator)


class ReweightedL1(L1):
    """Its weights come from the solution, and spare the large entries."""


@dataclass(frozen=True, eq=False)
class GroupL1(Prior):
    """The sum of the 2-norms of groups of entries: few groups are not zero.

    Parameters
    ----------
    groups : array_like of int, or list of lists of int, optional
        A label for each entry of x, broadcast to its shape. Or the flat indices of each group, as
        lists; they must not overlap, and an entry in none is left free.
    axis : int, str or tuple of those, optional
        Instead, the entries along this axis form a group. By default the last.

    References
    ----------
    Yuan and Lin, J. R. Stat. Soc. B 68 (2006).

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import priors, regularize
    >>> x, info = regularize(np.eye(4), [3, 4, 1, 1], priors.GroupL1([0, 0, 1, 1]), mu=5)
    >>> x.round(3) + 0
    array([1.5, 2. , 0. , 0. ])
    """

    groups: Any = None
    axis: Any = None

    def __post_init__(self) -> None:
        if self.groups is not None and self.axis is not None:
            raise ValueError("GroupL1 takes groups or axis. Give only one.")

    def _term(self, system: LinearSystem, accelerate: bool) -> Term:
        space, operator = system.op.domain, identity_penalty(system)
        if self.groups is None:
            if len(system.dims) == 1:
                raise ValueError(
                    f"GroupL1 needs groups, or an x with several axes. {HOW_TO_GIVE_DIMS}"
                )
            axes = check_axes(-1 if self.axis is None else self.axis, system.dims)
            return Term(Norms(space, pool=_summing(system, axes)), operator)
        labels, is_held = group_labels(self.groups, system.dims)
        pool = functools.partial(_sums_by_label, labels)
        return Term(Norms(space, is_held.astype(real_type(space.dtype)), pool), operator)


@dataclass(frozen=True, eq=False)
class LowRank(Prior):
    """The sum of the nuclear norms of the unfoldings of x: it has a low multilinear rank.

    Parameters
    ----------
    axes : int, str or tuple of those, optional
        Each makes the rows of one unfolding. By default all, so a matrix has twice its nuclear
        norm.

    References
    ----------
    Gandy, Recht and Yamada, Inverse Problems 27 (2011).

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import priors, regularize
    >>> b = np.diag([5.0, 1.0])
    >>> regularize(np.eye(4), b, priors.LowRank(axes=0), mu=4, dims=(2, 2))[0].round(2) + 0
    array([[3., 0.],
           [0., 0.]])
    """

    axes: Any = None
    has_cheap_trace = False

    def _term(self, system: LinearSystem, accelerate: bool) -> Term:
        dims, weight = system.dims, 1.0
        if (long := sum(n > 1 for n in dims)) < 2:
            raise ValueError(
                f"LowRank needs an x with several axes, not {dims}. {HOW_TO_GIVE_DIMS}"
            )
        axes = check_axes(self.axes, dims)
        if long == 2:  # whose unfoldings are transposes
            axes, weight = axes[:1], len(axes)
        return Term(NuclearNorms(dims, axes, weight), identity_penalty(system, len(axes)))


@dataclass(frozen=True, eq=False)
class Monotone(Prior):
    """The constraint that x never falls along an axis, or never rises. It has no weight.

    Parameters
    ----------
    axis : int or str, optional
        By default the last.
    increasing : bool, optional
        With False, x never rises.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import priors, regularize
    >>> regularize(np.eye(4), [1, 3, 2, 4], priors.Monotone())[0].round(2)
    array([1. , 2.5, 2.5, 4. ])
    """

    axis: Any = -1
    increasing: bool = True
    needs_real_unknowns = True

    def _term(self, system: LinearSystem, accelerate: bool) -> Term:
        axis = _long_axis(self, system.dims, 2)
        rising = Rising(system.dims, axis, 1 if self.increasing else -1)
        repair = functools.partial(rising.prox, tau=1.0)
        return Term(rising, identity_penalty(system), is_constraint=True, repair=repair)


@dataclass(frozen=True, eq=False)
class Convex(Prior):
    """The constraint that no second difference of x along an axis is negative. It has no weight.

    Parameters
    ----------
    axis : int or str, optional
        By default the last.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_tensor import priors, regularize
    >>> regularize(np.eye(3), [0, 3, 0], priors.Convex())[0].round(2)
    array([1., 1., 1.])
    """

    axis: Any = -1
    needs_real_unknowns = True

    def _term(self, system: LinearSystem, accelerate: bool) -> Term:
        axis = _long_axis(self, system.dims, 3)
        slopes = Rising(system.dims, axis, spare=1)
        repair = functools.partial(_convex_minorant, slopes)
        return Term(
            slopes, difference_penalty(1, system, (axis,)), is_constraint=True, repair=repair
        )


def _convex_minorant(slopes: Rising, x: Array) -> Array:
    tensor, axis = x.reshape(slopes.dims).astype(float), slopes.axis
    steps = slopes.prox(np.diff(tensor, axis=axis, append=0), 1.0)
    return (tensor.take([0], axis) + steps.cumsum(axis) - steps).astype(x.dtype).ravel()


def _long_axis(prior: Monotone | Convex, dims: Shape, least: int) -> int:
    axis = axis_index(prior.axis, len(dims), f"The axis of {type(prior).__name__}")
    if dims[axis] < least:
        raise ValueError(f"{prior} needs {least} entries along its axis, but x has shape {dims}.")
    return axis


def _centre(about: Any, system: LinearSystem) -> Array | None:
    if about is None:
        return system.x0
    space = system.op.domain
    entries = _entries(finite_array(about, "about"), system.dims, space, "about", "the solution")
    if entries.dtype.kind == "c" and not space.is_complex:
        raise ValueError("about is complex, but the solution is real.")
    return entries.astype(space.dtype) if space.count_nonzero(entries) else None


def _entries(values: Array, shape: Shape, space: Space, name: str, like: str) -> Array:
    """Those that this process holds."""
    return broadcast(values, shape, name, like).flat[space.held.start : space.held.stop]


def _summing(system: LinearSystem, axes: Shape) -> Callable[[Array], Array] | None:
    return functools.partial(system.layout.grid(system.dims).summed, axes=axes) if axes else None


def _sums_by_label(labels: Array, values: Array) -> Array:
    return np.bincount(labels, values).astype(values.dtype)[labels]


def group_labels(groups: Any, dims: Shape) -> tuple[Array, Array]:
    """The number of each entry's group, and whether it is in one."""
    size, name = math.prod(dims), "The groups of GroupL1"
    is_listed = isinstance(groups, list | tuple) and all(np.ndim(each) == 1 for each in groups)
    if is_listed and groups:
        members = np.concatenate([np.asarray(each) for each in groups])
        is_index = members.dtype.kind in "iu" and ((members >= 0) & (members < size)).all()
        if is_index and np.unique(members).size == members.size:
            labels = np.full(size, len(groups))
            labels[members] = np.repeat(np.arange(len(groups)), list(map(len, groups)))
            return labels, labels < len(groups)
        raise ValueError(
            f"{name} must list distinct indices below {size}, or be an array of labels."
        )
    labels = broadcast(np.asarray(groups), dims, name, "the solution").ravel()
    return np.unique(labels, return_inverse=True)[1], np.ones(size, bool)
