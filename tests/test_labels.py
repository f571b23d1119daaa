"""xarray arguments go by label. The reference is the same call on arrays that were lined up."""

import inspect
import pickle

import numpy as np
import pylops
import pytest
import scipy.ndimage

import pylops_tensor as pt

RNG = np.random.default_rng(0)
N = 12  # every axis is as long, so that no shape gives a mistake away
COORDS = {"y": np.linspace(50, 40, N), "x": 0.1 * np.arange(N)}
B, W, X0, K = RNG.random((4, N, N)) + 0.5
OP = pylops.Identity((N, N))
PSF = np.array([[1.0, 4, 2], [2, 9, 6], [1, 3, 1]])
PICTURE = scipy.ndimage.convolve(np.kron(B[:4, :4], np.ones((8, 8))), PSF / PSF.sum())
PICTURE += 0.01 * RNG.standard_normal(PICTURE.shape)


@pytest.fixture
def xr():
    return pytest.importorskip("xarray")


@pytest.fixture
def grid(xr):
    return lambda values: xr.DataArray(values, COORDS, ("y", "x"))


def scrambled(array):
    first, second = array.dims
    return array.isel({first: np.s_[::-1], second: np.roll(np.arange(array.shape[1]), 3)}).T


def same(one, other):
    assert type(one[0]) is np.ndarray
    np.testing.assert_allclose(one[0], other[0], rtol=1e-9, atol=1e-12)


def by_class(op, b, **options):
    return pt.GKBTikhonov(op).solve(b, **options)


def mean(op, b, **options):
    return (pt.posterior(op, b, **options).mean,)


@pytest.mark.parametrize(
    "solver", [pt.gkb_tikhonov, by_class, mean, pt.total_variation, pt.bounded_tikhonov]
)
def test_weights_guess_and_axes(solver, grid):
    options = {"mu": 0.1} | ({} if solver is pt.total_variation else {"penalty": "gradient"})
    given = {"weights": scrambled(grid(W)), "x0": scrambled(grid(X0)), "axes": "y"}
    expected = solver(OP, B, weights=W, x0=X0, axes=0, **options)
    same(solver(OP, grid(B), **given, **options), expected)


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        (pt.spectral_tikhonov, "x0"),
        (pt.hessenberg_tikhonov, "x0"),
        (pt.sparse_inversion, "weights"),
    ],
)
def test_a_missing_dimension_is_broadcast_by_name(solver, name, grid):
    op, column = pt.KroneckerProduct([np.eye(N)] * 2), grid(W).isel(x=0)[::-1]
    expected = solver(op, B, mu=0.1, **{name: np.repeat(W[:, :1], N, 1)})
    same(solver(op, grid(B), mu=0.1, **{name: column}), expected)


def test_a_solution_on_a_finer_grid_or_on_other_axes(xr, grid):
    op, fine = pt.KroneckerProduct([RNG.random((N, 14))] * 2), RNG.random((14, 14))
    options = {"mu": 1, "penalty": "gradient"}
    expected = pt.bounded_tikhonov(op, B, x0=fine, bounds=(fine[:, :1] - 1, 1), axes=1, **options)
    for y, x in ("yx", "uv"):
        x0 = xr.DataArray(fine, {y: np.arange(14), x: np.arange(14)}, (y, x))
        given = {"x0": x0.T if y == "y" else x0, "bounds": (x0[::-1, 0] - 1, 1), "axes": [x]}
        same(pt.bounded_tikhonov(op, grid(B), **given, **options), expected)


def test_an_operator_that_swaps_the_axes(xr):
    op, b, x0 = pylops.Transpose((5, N), (1, 0)), B[:, :5], X0[:5]
    found = pt.gkb_tikhonov(
        op, xr.DataArray(b, dims=("y", "x")), mu=1, x0=xr.DataArray(x0, dims=("x", "y"))
    )
    same(found, pt.gkb_tikhonov(op, b, mu=1, x0=x0))


def test_axes_of_length_one_may_be_added(grid):
    b, x0 = grid(B).expand_dims("time"), grid(X0).T.expand_dims("time")
    expected = pt.total_variation(OP, B[None], mu=1, x0=X0, axes=0)
    same(pt.total_variation(OP, b, mu=1, x0=x0, axes="y"), expected)


def test_dims_may_name_the_axes():
    dims, penalty = {"y": N, "x": N}, {"identity": 1, "gradient": {"x": 2}}
    expected = pt.gkb_tikhonov(OP, B, mu=1, penalty={"identity": 1, "gradient": (0, 2)})
    same(pt.gkb_tikhonov(OP, B, mu=1, penalty=penalty, dims=dims), expected)


def test_labelled_matrices(xr, grid):
    b, y = grid(B).isel(x=0, drop=True), COORDS["y"]
    op, x0 = grid(K)[::-1], grid(X0).isel(y=0)[::-1]
    expected = pt.gkb_tikhonov(K, B[:, 0], mu=1, x0=X0[0], weights=W)
    weights = xr.DataArray(W, {"y": y}, ("mode", "y"))[:, ::-1]
    for solver in (pt.gkb_tikhonov, by_class):
        same(solver(op, b, mu=1, x0=x0, weights=weights), expected)
    same(pt.solve(op, b), pt.solve(K, B[:, 0]))
    same(pt.golub_kahan(op, b, 2), pt.golub_kahan(K, B[:, 0], 2))
    factor = xr.DataArray(K[:5].T, {"y": y}, ("y", "mode"))[::-1]
    same([pt.mode_product(grid(B), factor, "y")], [K[:5] @ B])

    priors = [K @ K.T, W @ W.T]
    given = [
        xr.DataArray(each, {d: COORDS[d]}, (d, "other"))[::-1, ::-1]
        for d, each in zip("yx", priors, strict=True)
    ]
    expected = mean(OP, B, mu=1, prior=priors)
    same(mean(OP, grid(B), mu=1, prior=given[::-1]), expected)
    same(mean(OP, grid(B), mu=1, prior={"x": priors[1], "y": priors[0]}), expected)


def test_a_contraction(xr):
    x, y = RNG.random((2, 3, 3, 3))
    left, right = xr.DataArray(x, dims=list("abi")), xr.DataArray(y, dims=list("abj"))
    same([pt.contracted_product(left, right.T)], [np.einsum("abi,abj->ij", x, y)])


@pytest.mark.parametrize("dims", [None, ("p", "q"), ("p", "x")])
def test_other_names_go_by_position(dims, xr, grid):
    for b in (grid(B), xr.DataArray(B), B):
        given = {
            "weights": xr.DataArray(W[0], dims=dims and dims[1]),
            "x0": xr.DataArray(X0, dims=dims),
        }
        same(
            pt.gkb_tikhonov(OP, b, mu=1, **given), pt.gkb_tikhonov(OP, B, mu=1, weights=W[0], x0=X0)
        )


def test_coordinates_may_be_rounded(grid):
    weights = scrambled(grid(W).assign_coords({d: c.astype("f4") for d, c in COORDS.items()}))
    expected = pt.gkb_tikhonov(OP, B, mu=1, weights=W)
    same(pt.gkb_tikhonov(OP, grid(B), mu=1, weights=weights), expected)


def test_the_solution_may_lie_on_a_shifted_grid(grid):
    x0 = grid(X0).assign_coords(x=COORDS["x"] + 0.05)
    same(pt.gkb_tikhonov(OP, grid(B), mu=1, x0=x0.T), pt.gkb_tikhonov(OP, B, mu=1, x0=X0))
    with pytest.raises(ValueError, match="coordinates of a bound"):
        pt.bounded_tikhonov(OP, grid(B), mu=1, x0=x0, bounds=(grid(X0), None))


def test_labels_that_do_not_match_are_refused(grid):
    w = grid(W)
    shifted, twice = w.assign_coords(x=w.x + 0.05), w.isel(x=[0, *range(N - 1)])
    for weights in (shifted, twice, w[:1], w.rename(y="lat").T, w.expand_dims(time=2, axis=1)):
        with pytest.raises(ValueError, match=r"weights.*\.values"):
            pt.gkb_tikhonov(OP, grid(B), mu=1, weights=weights)
    with pytest.raises(ValueError, match="not among"):
        pt.total_variation(OP, grid(B), axes=("y", "time"))


def test_a_name_needs_labels():
    for call in (
        lambda: pt.total_variation(OP, B, axes="y"),
        lambda: pt.gkb_tikhonov(OP, B, penalty={"gradient": {"y": 1}}),
        lambda: pt.deblur(B, PSF, channel_axis="band"),
        lambda: pt.deblur(B, PSF, chunks={"y": 5}),
        lambda: pt.mode_product(B, K, "y"),
    ):
        with pytest.raises(TypeError, match="xarray"):
            call()


@pytest.mark.filterwarnings("ignore::pylops_tensor.ConvergenceWarning")
def test_pictures(xr):
    colours = np.stack([PICTURE, PICTURE.T])
    coords = {"band": ["r", "g"], "y": np.arange(32), "x": np.arange(32)}
    image = xr.DataArray(colours, coords, ("band", "y", "x"))
    psf = xr.DataArray(PSF, {"y": [1, 0, -1]}, ("y", "x")).T
    expected = pt.deblur(colours, PSF, channel_axis=0, mu=0.01)
    same(pt.deblur(image, psf, channel_axis="band", mu=0.01), expected)
    assert pt.estimate_noise(image, channel_axis="y") == pt.estimate_noise(colours, channel_axis=1)

    good, psfs = RNG.random((32, 32)) > 0.05, np.stack([PSF, PSF.T])
    stack = xr.DataArray(psfs, {"band": ["r", "g"], "y": [1, 0, -1]}, image.dims)[::-1].T
    mask = scrambled(image[0].copy(data=good))
    expected = pt.restore(colours, psfs, channel_axis=0, mask=good, bounds=(0, colours[0] + 0.2))
    high = scrambled(image[0] + 0.2)
    same(pt.restore(image, stack, channel_axis="band", mask=mask, bounds=(0, high)), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pylops_tensor.ConvergenceWarning")
def test_blind_and_general_reconstruction(xr):
    image, good = xr.DataArray(PICTURE, dims=("y", "x")), RNG.random((32, 32)) > 0.05
    mask, op = image.copy(data=good).T, pylops.Identity((32, 32))
    found = pt.estimate_psf(image, psf0=xr.DataArray(PSF.T, dims=("x", "y")), mask=mask)
    same(found, pt.estimate_psf(PICTURE, psf0=PSF, mask=good))
    assert pt.estimate_psf(image, size={"x": 5})[0].shape == (1, 5)
    same(pt.reconstruct(op, image, weights=mask), pt.reconstruct(op, PICTURE, weights=good))


def test_a_plot(grid):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    from pylops_tensor.plotting import plot_before_after

    ax = plot_before_after(grid(B), scrambled(grid(B)), figure.subplots())
    assert np.array_equal(*(each.get_array() for each in ax.images))


def test_the_functions_look_as_before():
    assert pickle.loads(pickle.dumps(pt.restore)) is pt.restore
    assert "psf" in inspect.signature(pt.restore).parameters and "mask" in pt.restore.__doc__
    with pytest.raises(TypeError, match="restore"):
        pt.restore(B)
    with pytest.warns(pt.ConvergenceWarning) as caught:
        pt.total_variation(OP, B, mu=1, maxiter=1)
    assert caught[0].filename == __file__
