"""xarray's labels become positions, before a public function sees its arguments."""

from __future__ import annotations

import functools
import inspect
import re
import sys
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .._checks import axis_index, tensor_shape
from .._typing import Array
from .system import declared_shape

P = ParamSpec("P")
R = TypeVar("R")

_DATA = "b", "y", "image", "before", "x"  # the first such parameter of a function is its data
_BY_POSITION = "To go by position instead, pass its .values."


def by_label(function: Callable[P, R]) -> Callable[P, R]:
    """Line up the arguments with the data or the solution. Their names say what they are."""
    signature = inspect.signature(function)
    data = next((name for name in signature.parameters if name in _DATA), "")

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError:
            bound = None
        if bound is None:  # Python's own message names the function
            return function(*args, **kwargs)
        axes = _Axes.of(bound.arguments.get(data))
        if isinstance(shape := bound.arguments.get("shape"), Mapping):
            axes = _Axes(dict(shape))
        _line_up(bound.arguments, axes, "loss" in signature.parameters)
        return function(*bound.args, **bound.kwargs)

    return wrapper


def is_xarray(value: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Variable)


def unlabelled(value: Any, dims: Any = None, orders: Mapping[Hashable, Array] = {}) -> Any:
    """An xarray's entries along `dims`, in these `orders`. Nothing is read or copied."""
    variable = getattr(value, "variable", value)
    dims = tuple(dims or value.dims)
    flips = {d: np.s_[::-1] for d, order in orders.items() if (np.diff(order) == -1).all()}
    is_view = variable._in_memory and len(flips) == len(orders)  # noqa: SLF001
    if is_view or variable.chunks is not None:
        return variable.isel({**orders, **flips}).set_dims(dims).data
    return _Deferred(variable, dims, orders)


class _Deferred:
    """Arranges each window as it is read, since xarray reads everything to add an axis."""

    def __init__(self, variable: Any, dims: tuple, orders: Mapping[Hashable, Array]) -> None:
        self.variable, self.dims, self.orders = variable, dims, orders
        self.shape = tuple(variable.sizes.get(d, 1) for d in dims)
        self.ndim, self.dtype = len(dims), variable.dtype
        stored = tuple(map(variable.encoding.get("preferred_chunks", {}).get, dims))
        self.chunks = stored if all(isinstance(n, Integral) for n in stored) else None

    def __getitem__(self, window: tuple[slice, ...]) -> Array:
        lines = dict(zip(self.dims, window, strict=True))
        lines |= {d: order[lines[d]] for d, order in self.orders.items()}
        return self.variable.isel(lines, missing_dims="ignore").load().set_dims(self.dims).values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[(slice(None),) * self.ndim], dtype, copy=copy)


@dataclass(frozen=True)
class _Axes:
    """The lengths and coordinates of an array's axes, by name. Without labels both are empty."""

    sizes: dict[Hashable, int] = field(default_factory=dict)
    indexes: dict[Hashable, Any] = field(default_factory=dict)
    channel: Hashable = None
    view: Hashable = None

    @classmethod
    def of(cls, value: Any) -> _Axes:
        if not is_xarray(value):
            return cls()
        indexes = getattr(value, "indexes", {})
        return cls(dict(value.sizes), {d: indexes[d] for d in value.dims if d in indexes})

    @property
    def dims(self) -> list[Hashable]:
        return list(self.sizes)

    def number(self, axis: Any, name: str) -> Any:
        """Names become numbers, in a list or as keys too. The rest is for the usual checks."""
        if isinstance(axis, Mapping):
            return {self.number(key, name): value for key, value in axis.items()}
        if isinstance(axis, list | tuple | set):
            return tuple(self.number(each, name) for each in axis)
        return axis_index(axis, len(self.sizes), name, self.dims) if isinstance(axis, str) else axis

    def name(self, axis: Any) -> Hashable:
        is_axis = isinstance(axis, Integral) and -len(self.sizes) <= int(axis) < len(self.sizes)
        return self.dims[axis] if is_axis else None

    def listed(self, given: Any, name: str, default: Any, *but: Hashable) -> Any:
        """A dict by name as a list with an entry for each axis."""
        if not isinstance(given, Mapping):
            return given
        dims = [d for d in self.dims if d not in but]
        found = {axis_index(str(key), len(dims), name, dims): each for key, each in given.items()}
        return [found.get(axis, default) for axis in range(len(dims))]

    def orders(self, value: Any, name: str) -> dict[Hashable, Array]:
        """For each axis of `value` whose coordinates are in another order, how to take them."""
        return {
            d: _order(index, self.indexes[d], f"The coordinates of {name} along {d!r}")
            for d, index in _Axes.of(value).indexes.items()
            if d in self.indexes and not index.equals(self.indexes[d])
        }

    def aligned(self, value: Any, name: str, in_full: bool = False) -> Any:
        """The axes that it lacks get length 1, or their length `in_full`."""
        if not (own := _names(value)):
            return value
        if len(own) > len(self.sizes) > 0:
            value = value.squeeze([d for d in own if d not in self.sizes and value.sizes[d] == 1])
        own, orders = value.dims, self.orders(value, name)
        if set(own) <= self.sizes.keys():
            array = unlabelled(value, self.dims, orders)
            shape = tuple((self.sizes | dict(value.sizes)).values())
            return np.broadcast_to(array, shape) if in_full else array
        # Foreign names go by position, if the others then fall on their own axes.
        dims = [d for d in self.dims if d != self.channel or len(own) >= len(self.sizes)]
        places = dict(zip(own[::-1], dims[::-1], strict=False))
        if any(places.get(d) != d for d in own if d in self.sizes):
            raise ValueError(
                f"{name} has the dimensions {own}, which are not all among {tuple(self.dims)}. "
                f"Rename the others, or select one entry of each. {_BY_POSITION}"
            )
        return unlabelled(value, own, orders)

    def matrix(self, value: Any, name: str, axis: Any, side: int, is_twin: bool = False) -> Any:
        """Its rows (`side` 0) or columns lie along an axis; both do if it `is_twin`."""
        if len(own := _names(value)) != 2 or (dim := self.name(axis)) not in own:
            return value
        indexes = list(_Axes.of(value).indexes.values())
        is_twin = is_twin or (len(indexes) == 2 and indexes[0].equals(indexes[1]))
        if own[side] != dim and not is_twin:
            if value.shape[side] == self.sizes[dim]:  # as K(t, s) may act on a function of t
                return value
            value = value.T
        order = replace(self, indexes=_only(self.indexes, dim)).orders(value, name).get(dim)
        sides = own if is_twin else [dim]
        return value if order is None else value.isel(dict.fromkeys(sides, order))


def _names(value: Any) -> tuple[Hashable, ...]:
    """xarray's default names say no more than a position does, nor does a repeated one."""
    dims = value.dims if is_xarray(value) else ()
    is_default = all(re.fullmatch(r"dim_\d+", str(d)) for d in dims)
    return () if is_default or len(set(dims)) < len(dims) else dims


def _only(by_name: Mapping[Hashable, Any], *dims: Hashable) -> dict[Hashable, Any]:
    return {d: by_name[d] for d in dims if d in by_name}


def _match(own: Any, wanted: Any) -> Array | None:
    """Where each `wanted` coordinate lies among its `own`, if they are the same."""
    if own.equals(wanted):
        return np.arange(len(own))
    if len(own) == len(wanted) and own.is_unique and wanted.is_unique:
        if (order := own.get_indexer(wanted)).min() >= 0:
            return order
        if {own.dtype.kind, wanted.dtype.kind} <= set("iuf"):  # one may be in single precision
            order = own.argsort()[wanted.argsort().argsort()]
            places = np.array(wanted, float)
            step = np.diff(np.sort(places)).min(initial=1e-4 * abs(places).max())
            if abs(np.array(own)[order] - places).max() <= step / 100:
                return order
    return None


def _order(own: Any, wanted: Any, subject: str) -> Array:
    if (order := _match(own, wanted)) is not None:
        return order
    spans = [f"{len(each)} from {each[0]} to {each[-1]}" for each in (own, wanted) if len(each)]
    raise ValueError(
        f"{subject} do not match one to one: {', against '.join(spans)}. Bring it to the same "
        f"ones with sel, reindex_like or interp_like. {_BY_POSITION}"
    )


def _line_up(given: dict[str, Any], data: _Axes, takes_priors: bool) -> None:
    """Replace the arguments in `given`. Unless it `takes_priors`, a prior is a covariance."""

    def change(name: str, how: Callable[..., Any], *options: Any) -> None:
        if given.get(name) is not None:
            given[name] = how(given[name], name, *options)

    change("op", data.matrix, 0, 0)
    op = given.get("op")
    if hasattr(given.get("self"), "Op"):
        op = given["self"].Op = data.matrix(given["self"].Op, "Op", 0, 0)
    solution = data if op is None and "dims" not in given else _solution(given, op, data)
    for name in ("axes", "axis", "channel_axis", "view_axis"):
        change(name, solution.number)
    if isinstance(given.get("chunks"), Mapping):
        change("chunks", data.number)
    if op is None:
        channel, view = (solution.name(given.get(key)) for key in ("channel_axis", "view_axis"))
        data = solution = replace(solution, channel=channel, view=view)

    if len(data.sizes) == 1 and len(_names(given.get("weights"))) == 2:
        change("weights", data.matrix, 0, 1)
    else:
        change("weights", data.aligned)
    change("mask", data.aligned)
    change("background", data.aligned)
    change("after", data.aligned, True)
    change("psf", _psf if given.get("psf_positions") is None else _psfs, data)
    change("psf_positions", _positions, data)
    change("oversampling", data.listed, 1, data.channel, data.view)
    change("psf0", _psf, data)
    change("size", data.listed, 1, data.channel)
    change("factor", data.matrix, given.get("axis"), 1)
    if "x" in given:
        change("y", _second_tensor, data)
    change("x0", solution.aligned, True)
    if isinstance(bounds := given.get("bounds"), list | tuple):
        given["bounds"] = tuple(solution.aligned(side, "a bound") for side in bounds)
    change("transform", solution.matrix, 0, 0)
    change("penalty", _penalty, solution)
    change("prior", _priors if takes_priors else _prior, solution)


def _solution(given: dict[str, Any], op: Any, data: _Axes) -> _Axes:
    """Its names are those of `dims`; or the data's, unless an array on the solution has others."""
    dims, bounds = given.get("dims"), given.get("bounds")
    arrays = [given.get("x0"), *(bounds if isinstance(bounds, list | tuple) else ())]
    columns = [op[0]] if len(_names(op)) == 2 and dims is None else []
    known = [_Axes.of(each) for each in columns + arrays if _names(each)]
    if not (known or data.sizes or isinstance(dims, Mapping)):
        return data
    if dims is None:  # an xarray's own dims are names
        size = (np.shape(op) or (0,))[-1]
        dims = size if is_xarray(op) else declared_shape(op, "dims", size)
    shape = tensor_shape(dims)
    whole = [each.dims for each in known if len(each.dims) == len(shape)]
    lengths = {d: n for each in known[::-1] for d, n in each.sizes.items()}
    names = [d for d, n in data.sizes.items() if n > 1 or len(data.sizes) == len(shape)]
    placed = dict(zip(names, shape, strict=False))
    fits = len(names) == len(shape) and all(n in (1, placed.get(d, n)) for d, n in lengths.items())
    if isinstance(dims, Mapping):
        names = list(dims)
    elif not fits or (whole and set(whole[0]) != set(names)):
        names = whole[0] if whole else []
    sizes = dict(zip(names, shape, strict=False))
    indexes = {d: index for each in known[::-1] for d, index in each.indexes.items()}
    # On a finer, a coarser or a shifted grid, the data's coordinates are not the solution's.
    alike = _only(
        data.indexes, *[d for d, n in (lengths | sizes).items() if data.sizes.get(d) == n]
    )
    shared = [d for d, own in alike.items() if _match(indexes.get(d, own), own) is not None]
    return _Axes(sizes, indexes | _only(data.indexes, *shared))


def _psf(psf: Any, name: str, image: _Axes) -> Any:
    """Its coordinates are offsets, but for those of a stack with one for each channel or view."""
    sizes = _Axes.of(psf).sizes
    stacked = [d for d in (image.channel, image.view) if sizes.get(d) == image.sizes.get(d)]
    return replace(image, indexes=_only(image.indexes, *stacked)).aligned(psf, name)


def _psfs(psfs: Any, name: str, image: _Axes) -> Any:
    """One for each position, along the one axis that the image lacks, or else the first."""
    if foreign := [d for d in _names(psfs) if d not in image.sizes]:
        psfs = psfs.transpose(foreign[0], ...)
    is_labelled = is_xarray(psfs) or isinstance(psfs, list | tuple)
    return [_psf(each, name, image) for each in psfs] if is_labelled else psfs


def _positions(positions: Any, name: str, image: _Axes) -> Any:
    """A dict has the pixels along each axis, by name."""
    if not isinstance(positions, Mapping):
        return positions
    columns = image.listed(positions, name, None, image.channel, image.view)
    return np.transpose([column for column in columns if column is not None])


def _second_tensor(y: Any, name: str, x: _Axes) -> Any:
    """That of a contraction, which shares all axes but the last of `x`."""
    if not (_names(y) and x.sizes):
        return y
    shared = x.dims[:-1]
    free = _only(y.sizes, *[d for d in y.dims if d not in shared][-1:])
    return _Axes(_only(x.sizes, *shared) | free, _only(x.indexes, *shared)).aligned(y, name, True)


def _penalty(penalty: Any, name: str, solution: _Axes) -> Any:
    if isinstance(penalty, list | tuple):
        return [_penalty(each, name, solution) for each in penalty]
    if isinstance(penalty, Mapping):
        return {key: solution.listed(each, name, 0.0) for key, each in penalty.items()}
    return unlabelled(solution.matrix(penalty, name, 0, 1)) if is_xarray(penalty) else penalty


def _prior(prior: Any, name: str, solution: _Axes) -> Any:
    if getattr(prior, "ndim", None) == 2:
        return solution.matrix(prior, name, 0, 0, True)
    if isinstance(prior, list | tuple):
        dims = [next((d for d in _names(each) if d in solution.sizes), None) for each in prior]
        if solution.sizes and len(dims) == len(set(dims)) and set(dims) == solution.sizes.keys():
            prior = dict(zip(dims, prior, strict=True))
    matrices = solution.listed(prior, name, ())
    return [solution.matrix(each, name, axis, 0, True) for axis, each in enumerate(matrices)]


def _priors(prior: Any, name: str, solution: _Axes) -> Any:
    if isinstance(prior, list | tuple):
        return tuple(_priors(each, name, solution) for each in prior)
    if not hasattr(prior, "_term") or isinstance(prior, type):
        return prior
    hows: dict[str, Any] = dict.fromkeys(("axes", "axis"), solution.number)
    hows |= dict.fromkeys(("about", "weights", "groups"), solution.aligned)
    hows["penalty"] = functools.partial(_penalty, solution=solution)
    hows["parts"] = functools.partial(_priors, solution=solution)
    changes = {key: hows[key](value, key) for key, value in vars(prior).items() if key in hows}
    return replace(prior, **changes)
