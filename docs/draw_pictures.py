"""Draw the picture of each page of the manual, from the first example on that page.

python docs/draw_pictures.py [PAGE ...]
"""

import re
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np

import pylops_tensor as pt
from pylops_tensor.plotting import plot_band, plot_before_after, plot_convergence

FOLDER = Path(__file__).parent


def example_of(page: str) -> SimpleNamespace:
    text, names = (FOLDER / f"{page}.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[:1]:
        exec(code, names)
    return SimpleNamespace(**names)


def panels(count: int = 1) -> np.ndarray:
    return plt.subplots(1, count, figsize=(7, 3.2), layout="constrained", squeeze=False)[1][0]


def show(pictures: dict[str, np.ndarray], **style: object) -> None:
    for ax, (title, picture) in zip(panels(len(pictures)), pictures.items(), strict=True):
        ax.imshow(picture, **style)
        ax.set(title=title, xticks=[], yticks=[])


def operators(_: SimpleNamespace) -> None:
    band = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    kinds = pt.Sylvester, pt.Stein, pt.KroneckerProduct
    matrices = {f"{kind.__name__}([A, A])": kind([band] * 2).todense() for kind in kinds}
    show(matrices, cmap="RdBu_r", vmin=-4, vmax=4)


def solvers(page: SimpleNamespace) -> None:
    left, right = panels(2)
    left.plot(np.linalg.lstsq(page.op.todense(), page.b)[0], linewidth=0.7)
    right.plot(page.x)
    for ax, title in ((left, "least squares"), (right, "gkb_tikhonov")):
        ax.plot(page.truth, "k:", label="truth")
        ax.set_title(title)
    right.legend()


def blind(page: SimpleNamespace) -> None:
    plot_before_after(page.image, page.restored, panels()[0], psf=page.psf)


def rules(page: SimpleNamespace) -> None:
    page.plot_parameter_choice(page.info, panels()[0])


def penalties(page: SimpleNamespace) -> None:
    (ax,) = panels()
    ax.errorbar(page.t, page.b, page.sigma, fmt=".", color="0.6", linewidth=0.5, label="b")
    ax.plot(page.t, page.x, linewidth=2, zorder=3, label="x")
    ax.legend()


def total_variation(page: SimpleNamespace) -> None:
    show({"b": page.b, "x": page.x}, cmap="gray", vmin=0, vmax=1)


def bounds(page: SimpleNamespace) -> None:
    for ax, title, values in zip(panels(2), ("truth", "x"), (page.truth, page.x), strict=True):
        ax.pcolormesh(page.times, page.times, values, vmin=0, vmax=1)
        ax.set(title=title, xscale="log", yscale="log", xlabel="T2", ylabel="T1")


def uncertainty(page: SimpleNamespace) -> None:
    ax = plot_band(page.post, page.t, panels()[0])
    ax.plot(page.t, page.b, ".", color="0.6", zorder=0)


def priors(page: SimpleNamespace) -> None:
    (ax,) = panels()
    ax.plot(page.t, page.b, ".", color="0.7", label="b")
    ax.plot(page.t, page.x, label="x")
    ax.legend()


def sparsity(page: SimpleNamespace) -> None:
    (ax,) = panels()
    ax.plot(page.x, label="x")
    ax.plot(np.flatnonzero(page.truth), page.truth[page.truth != 0], "k.", label="truth")
    ax.legend()


def losses(page: SimpleNamespace) -> None:
    (ax,) = panels()
    ax.plot(page.t, page.b, ".", color="0.6", label="b")
    ax.plot(page.t[page.outliers], page.b[page.outliers], "x", color="C3", label="outliers")
    ax.plot(page.t, page.x, linewidth=2, label="x")
    ax.legend()


def reconstructing(page: SimpleNamespace) -> None:
    samples = np.reshape(page.op.H @ page.b, page.x.shape)
    show({"b": samples, "x": page.x}, cmap="gray", vmin=0, vmax=1)


def equations(page: SimpleNamespace) -> None:
    show({"x[:, :, 10]": page.x[:, :, 10]}, interpolation="bicubic")


def restoring(page: SimpleNamespace) -> None:
    pictures = {"image": np.nan_to_num(page.image), "restored": page.restored}
    show({title: np.clip(each / 255, 0, 1) for title, each in pictures.items()})


def deblurring(page: SimpleNamespace) -> None:
    show({"image": page.image, "restored": page.restored}, cmap="gray", vmin=0, vmax=1)


def conditioning(page: SimpleNamespace) -> None:
    (ax,), sizes = panels(), range(4, 31, 2)
    ops = [pt.Sylvester([page.convection_diffusion[:n, :n]] * 2) for n in sizes]
    found = list(map(pt.condition_bounds, ops))
    ax.plot(sizes, [each.upper for each in found], label="upper")
    ax.plot(sizes, [np.linalg.cond(op.todense()) for op in ops], "k.", label="dense SVD")
    ax.plot(sizes, [each.lower for each in found], label="lower")
    ax.set(xlabel="order of the two factors", ylabel="condition number", yscale="log")
    ax.legend()


def distributed(_: SimpleNamespace) -> None:
    (ax,) = panels()
    for rank in range(3):
        ax.barh(0, 10, left=10 * rank, color=f"C{rank}", alpha=0.4)
        ax.text(10 * rank + 5, 0, f"rank {rank}", ha="center", va="center")
    ax.barh(0, 3, left=[8.5, 18.5], fill=False, hatch="//", label="halos, sent in each product")
    ax.set(xlabel="axis 0", ylabel="the other axes", yticks=[], ylim=(-0.5, 0.7))
    ax.legend()


def large_images(page: SimpleNamespace) -> None:
    show({"image": page.image, "lazy.compute()": page.lazy.compute()}, cmap="gray", vmin=0, vmax=1)


def paper(page: SimpleNamespace) -> None:
    plot_convergence(page.info, panels()[0])


PAGES = [operators, solvers, rules, penalties, total_variation, bounds, equations, restoring]
PAGES += [deblurring, conditioning, distributed, paper, sparsity, losses, reconstructing]
PAGES += [priors, uncertainty, blind, large_images]

if __name__ == "__main__":
    for draw in PAGES:
        if draw.__name__ in (sys.argv[1:] or [draw.__name__]):
            draw(example_of(draw.__name__))
            plt.savefig(FOLDER / "pictures" / f"{draw.__name__}.png", dpi=90, bbox_inches="tight")
