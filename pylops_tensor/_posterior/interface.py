"""`posterior` as users call it."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pylops

from .. import _memory
from .._checks import real_number, whole_number, with_precision
from .._krylov.maps import LinearMap
from .._methods.penalised import dense_pair
from .._methods.penalised.average import Spread
from .._methods.penalised.banded import Banded
from .._methods.penalised.pencil import Pencil
from .._methods.penalised.shared_basis import SharedBasis
from .._operators.equations import KroneckerProduct
from .._operators.foreign import finite_matrix, is_operator
from .._problem.covariance import check_prior
from .._problem.labels import by_label
from .._problem.penalty import check_penalty, identity_penalty, is_automatic
from .._problem.rows import scales_without_repeats
from .._problem.structured_map import structured_map
from .._problem.system import LinearSystem
from .._problem.weights import check_weighted_system, is_matrix, with_fewer_rows
from .._rules.rules import Fixed
from .._run import verdicts
from .._run.info import SolveInfo, Status, report, warn_unless_converged
from .._run.iterate import Iterate
from .._structure.eigenbases import along_axes
from .._structure.kronecker_sum import KroneckerSum
from .._typing import Array
from .averaged import Averaged
from .banded import BandedCovariance
from .cholesky import Factored, InDataSpace
from .covariance import Covariance
from .dense import Dense
from .fit import fit
from .kronecker import Diagonalised
from .result import UNCONVERGED, Posterior, Units
from .sampled import Sampled

_MOST_WORK, _BYTES_PER_ENTRY = 4e11, 32  # in the space of the data: 20 s, and four copies of A
_MORE_DATA = 1.5  # than unknowns, up to which that space is still the cheaper one
_LEAST_LEFT = 1e-3  # degrees of freedom
_NO_MU = " No mu was chosen, so the error bars are for mu = {:.3g}. For others, give mu."
_NO_SIGMA = " The fit leaves no residual to show the noise, so the bars need noise_norm."


@by_label
def posterior(
    op: Any,
    b: Any,
    noise_norm: float | None = None,
    *,
    penalty: Any = "auto",
    mu: float | None = None,
    weights: Any = None,
    x0: Any = None,
    dims: Any = None,
    axes: Any = None,
    prior: Any = None,
    maxiter: int = 1000,
    show: bool = False,
) -> Posterior:
    """Tikhonov's solution with error bars: the Gaussian posterior of x.

    The noise ``W (b - op x)`` is white with deviation sigma, and so is ``sqrt(mu) L (x - x0)``. The
    covariance is then ``sigma^2 (op' W' W op + mu L' L)^-1``. For a curve under "auto" it is
    averaged over penalties and mu, and includes the spread of their solutions.

    Parameters
    ----------
    op, b, weights, x0, dims, axes
        As in `gkb_tikhonov`.
    noise_norm : float, optional
        ``sigma * sqrt(n)`` for n data: just ``sqrt(n)`` if `weights` are true error bars. By
        default sigma is estimated from the residual.
    penalty : optional
        As in `gkb_tikhonov`, but by default "auto". None is the identity.
    mu : float, optional
        By default it is chosen: by the evidence for "auto", and else by the Picard model.
    prior : list of matrices, or dict by the name of the axis, optional
        In place of `penalty`, a covariance for each axis of x, which may be singular. The prior's
        is their Kronecker product, times ``sigma^2 / mu``.
    maxiter : int, optional
        The most steps for `mu` and the mean. A solve for error bars may take as many, or 2000.
    show : bool, optional
        Print the progress: of the mean now, and of any samples when `std` is called.

    Returns
    -------
    Posterior
        With `mean`, `std`, `sample`, `covariance`, `log_evidence` and `info`.

    Warns
    -----
    ConvergenceWarning
        As `gkb_tikhonov` does.

    Notes
    -----
    For m data and ``H = op' W' W op + mu L' L``, the logarithm of the evidence is, up to a
    constant, ``-(m log(sigma^2) + log|H| - log|mu L' L| + J / sigma^2) / 2``, where J is Tikhonov's
    least objective.

    References
    ----------
    Wood and Fasiolo, Biometrics 73 (2017), for the weights of the penalty. Papandreou and Yuille,
    NIPS (2010), for samples.

    Examples
    --------
    The bar is widest in the middle of a gap:

    >>> import numpy as np
    >>> from pylops_tensor import posterior
    >>> b = np.random.default_rng(0).normal(np.sin(np.arange(100) / 10), 0.1)
    >>> b[40:61] = np.nan
    >>> post = posterior(np.eye(100), b, weights=np.isfinite(b))
    >>> int(post.std().argmax()), round(post.info.assumed["sigma"], 1)
    (50, 0.1)
    """
    noise_norm = None if noise_norm is None else real_number(noise_norm, "noise_norm")
    mu = None if mu is None else real_number(mu, "mu")
    maxiter = whole_number(maxiter, "maxiter")
    if not is_operator(op):
        matrix = finite_matrix(op, "op")
        op = pylops.MatrixMult(matrix, dtype=matrix.dtype)
    given = check_weighted_system(op, b, x0, weights, penalty, True, dims)
    roots, offset = None, np.zeros((), np.float32)
    if prior is not None:
        if not (penalty is None or is_automatic(penalty)) or axes is not None:
            raise ValueError("prior takes the place of penalty and axes. Give only one.")
        roots = check_prior(prior, given.dims)
        offset = given.first_guess()
        b = b if x0 is None else b - np.reshape(op @ offset, np.shape(b))
        op = op @ KroneckerProduct(roots)
        penalty = None
        x0 = None
        dims = tuple(root.shape[1] for root in roots)
    options = {"weights": weights, "x0": x0, "dims": dims, "maxiter": maxiter, "show": show}

    x, info = None, None
    is_chosen = mu is None
    is_averaged = is_chosen and is_automatic(penalty)
    if mu is None or (mu and is_automatic(penalty)):
        known = noise_norm if is_chosen else None
        rule = "picard" if known and not is_averaged else None
        x, info = fit(op, b, known, rule=rule, mu=mu, penalty=penalty, axes=axes, **options)
        mu = info.mu
    if is_automatic(penalty):  # the identity, if there was nothing to choose it by
        penalty, axes = info and info.assumed.get("penalty"), None

    system = _as_solved(check_weighted_system(op, b, x0, weights, penalty, True, dims), is_chosen)
    if system.op.adjoint_is_wrong:
        raise ValueError(verdicts.WRONG_ADJOINT[1])
    rough = (
        identity_penalty(system) if penalty is None else check_penalty(penalty, system, True, axes)
    )
    pencil = Pencil.of(system.op, rough)
    scale = pencil.op_scale / pencil.penalty_scale
    # An infinite mu would claim that x0 is certain. An exact fit by the null space suits any mu.
    is_at_x0 = not math.isfinite(mu)
    has_mu = not is_at_x0 and not (info and info.message.startswith(verdicts.FREE_FIT[1]))
    mu = mu if has_mu else scale * scale
    on_x = system.op if roots is None else _as_solved(given, is_chosen).op
    covariance = _exact_covariance(op, weights, pencil, mu / scale / scale, on_x, roots)
    covariance = covariance or Sampled(
        pencil, pencil.representable(mu / scale / scale), maxiter, roots, show
    )
    spread = penalty.spread if is_averaged and has_mu and penalty else None
    is_direct = not covariance.accuracy or (roots is not None and x is None)
    if spread is None and (is_direct or not has_mu):
        x = _mean(system, pencil, mu / scale / scale, covariance)
    elif x is None:
        x, info = fit(op, b, None, mu=mu, penalty=penalty, axes=axes, **options)
    x = np.asarray(x, system.op.domain.dtype).reshape(-1)

    iterate, size = Iterate(system, lambda: x), system.op.range.real_dimension
    sigma = (noise_norm or 0.0) / math.sqrt(size)
    if noise_norm is None:
        left = max(size - covariance.freedom(), _LEAST_LEFT)
        sigma = iterate.residual_norm / math.sqrt(left)
    if spread is not None:
        share = (penalty.unit / (sigma or 1.0)) ** 2
        spread = Spread(share * spread.block, share * spread.tail)
        covariance = Averaged(system.op.domain, spread, covariance)
    roughness = math.sqrt(mu) * rough.norm(x - system.first_guess())
    objective = (math.hypot(iterate.residual_norm, roughness) / (sigma or 1.0)) ** 2
    units = Units(sigma, pencil.op_scale, roots, size, objective, _log_weights(weights, system))
    iterate = Iterate(system, system.first_guess) if is_at_x0 else iterate
    mean = np.asarray(offset + along_axes(roots, iterate.x))
    mean = given.to_caller(mean.astype(with_precision(mean.dtype, given.b.dtype)))
    info = _record(info, iterate, mu, sigma * math.sqrt(size / system.b.size), covariance)
    if not has_mu:
        info = replace(info, message=info.message + _NO_MU.format(mu))
    if not covariance.has_converged and info.converged:
        info = replace(info, converged=False, status=Status.MAXITER, message=UNCONVERGED)
    if noise_norm is None and left < 1 and system.b.any():
        info = replace(info, message=info.message + _NO_SIGMA)
    warn_unless_converged(info)
    return Posterior(mean, info, covariance, units)


def _as_solved(system: LinearSystem, is_mu_chosen: bool) -> LinearSystem:
    """The models that choose mu count a reading once, however often it is listed."""
    if is_mu_chosen:
        system = with_fewer_rows(system, scales_without_repeats)
    return system.most_precise()


def _exact_covariance(
    op: Any, weights: Any, pencil: Pencil, mu: float, on_x: LinearMap, roots: list[Array] | None
) -> Covariance | None:
    """By the cheapest method that applies. `on_x` is the operator without the prior's `roots`."""
    is_small = dense_pair.is_small(pencil)
    if roots is None and not is_small and (bands := Banded.of(pencil)):
        with contextlib.suppress(np.linalg.LinAlgError):
            return BandedCovariance(pencil, mu, bands)
    is_even = weights is None or (np.ndim(weights) == 0 and not is_operator(weights))
    read = structured_map(op, pencil.op.domain.dtype, expand=True) if is_even else None

    def in_a_basis(known: KroneckerSum) -> Covariance | None:
        basis = SharedBasis.of(pencil, known.scaled(1.0 if weights is None else float(weights)))
        return Diagonalised(pencil.op.domain, basis, mu) if basis else None

    def in_data_space() -> Covariance | None:
        with contextlib.suppress(np.linalg.LinAlgError):
            return InDataSpace(pencil, mu, on_x, roots)
        return None

    routes: list[tuple[float, Callable[[], Covariance | None]]] = []  # each with its work
    if read and isinstance(known := read.expression, KroneckerSum):
        routes.append((sum(n**3 for n in known.dims), functools.partial(in_a_basis, known)))
    if not is_small and mu and _has_few_data(pencil, on_x):
        routes.append((_work_in_data_space(on_x), in_data_space))
    for _, route in sorted(routes, key=lambda each: each[0]):
        if covariance := route():
            return covariance
    with contextlib.suppress(np.linalg.LinAlgError):
        if not is_small and dense_pair.fits(pencil, dense_pair.MOST_UNKNOWNS):
            return Factored(pencil, mu)
    if dense_pair.fits(pencil, dense_pair.MOST_UNKNOWNS_TO_DECOMPOSE):
        return Dense(pencil, mu)
    return None


def _has_few_data(pencil: Pencil, on_x: LinearMap) -> bool:
    data, entries = on_x.range.real_dimension, on_x.domain.real_dimension
    is_same_kind = on_x.domain.is_complex == pencil.op.domain.is_complex
    are_few = data <= _MORE_DATA * pencil.op.domain.real_dimension
    is_cheap = are_few and _work_in_data_space(on_x) < _MOST_WORK
    has_room = _BYTES_PER_ENTRY * data * entries < _memory.available_bytes()
    return pencil.penalty.is_identity and is_same_kind and is_cheap and has_room


def _work_in_data_space(on_x: LinearMap) -> float:
    return on_x.range.real_dimension**2 * on_x.domain.real_dimension


def _mean(system: LinearSystem, pencil: Pencil, mu: float, covariance: Covariance) -> Array:
    """With one step of refinement."""
    b, size = system.unit_data()
    step = covariance.solve(pencil.adjoint(b))
    descent = pencil.adjoint(b - pencil.forward(step))
    pencil.add_penalty(step, descent, -mu)
    return system.solution(step + covariance.solve(descent), size / pencil.op_scale)


def _log_weights(weights: Any, system: LinearSystem) -> float:
    """The logarithm of their determinant. That of an operator is left out."""
    if weights is None or is_matrix(weights, system.data_shape):
        return 0.0
    entries = np.asarray(getattr(weights, "diag", weights), float)
    return system.op.range.real_dimension * float(np.log(entries[entries > 0]).mean())


def _record(
    info: SolveInfo | None, iterate: Iterate, mu: float, sigma: float, covariance: Covariance
) -> SolveInfo:
    rule = Fixed(mu)
    if info is None:
        early = verdicts.at_the_start(iterate.system, rule)
        info = report(iterate, rule, early or verdicts.success(iterate, rule))
    how = f" The covariance is exact, by {covariance.method}."
    if covariance.accuracy:
        how = f" The deviations come from {covariance.method}, to {covariance.accuracy:.0%}."
    assumed = info.assumed | {"sigma": sigma}
    return replace(
        info, residual_norm=iterate.residual_norm, message=info.message + how, assumed=assumed
    )
