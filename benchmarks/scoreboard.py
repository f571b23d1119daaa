"""Every solver of the working tree beside that of a commit, and a list of what got worse.

    python benchmarks/scoreboard.py COMMIT [LATER] [--half choosing] [--only WORD ...]

It ends with status 1 if anything did. docs/benchmarks.md explains the figures. It needs the dev
extra, and an otherwise idle machine.
"""

import argparse
import sys
import time

import numpy as np
from board import pictures, priors, structure, tikhonov
from board.cases import HALVES, REPORTING, Row
from board.contest import contest
from board.scores import Score, regressions
from board.versions import version
from measure import describe_machine, duration, header, row

ROWS = [*structure.ROWS, *tikhonov.ROWS, *priors.ROWS, *pictures.ROWS]
COLUMNS = "median", "over 3x", "worst", "warned", "in band", "products", "time", "first", "MB"


def cells(score: Score) -> list[str]:
    if score.failure:
        return ["fails"] + [""] * (len(COLUMNS) - 1)
    return [
        f"{score.median:.2f}",
        f"{score.far_off:.0%}",
        f"{score.silent.max():,.{2 if score.silent.max() < 10 else 0}f}",
        f"{score.warned.mean():.0%}",
        "" if np.isnan(score.coverage) else f"{score.coverage:.0%}",
        f"{score.products.mean():.0f}" if score.products.any() else "",
        duration(score.seconds.mean()),
        duration(score.first_call),
        f"{score.peak / 1e6:.1f}",
    ]


def compare(rows: list[Row], half: str, commit: str, later: str | None) -> list[str]:
    worse = []
    with version(commit) as old, version(later) as new:
        print(f"The {half} half. Where they differ: {old.name} > {new.name}.")
        header("solver", "problems", "cases", *COLUMNS)
        for each in rows:
            before, after = contest(each, half, old, new)
            pairs = zip(cells(before), cells(after), strict=True)
            figures = (b if a in (b, "") else f"{a} > {b}" for a, b in pairs)
            row(f"`{each.solver}`", each.problems, len(after.names), *figures)
            worse += [f"{each.title}: {w}" for w in regressions(before, after, each.has_pictures)]
    return worse


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit", help="to compare with")
    parser.add_argument("later", nargs="?", help="a commit in place of the working tree")
    parser.add_argument("--half", choices=HALVES, default=REPORTING, help="of the problems")
    parser.add_argument("--only", nargs="+", default=[""], help="rows with any of these words")
    options, start = parser.parse_args(), time.perf_counter()
    rows = [each for each in ROWS if any(word in each.title for word in options.only)]
    if not rows:
        parser.error(f"No row has any of {options.only}.")
    describe_machine()
    worse = compare(rows, options.half, options.commit, options.later)
    print(
        f"\nAfter {time.perf_counter() - start:.0f} s,",
        "these" if worse else "nothing",
        "got worse.",
    )
    for line in worse:
        print(f"- {line}")
    return int(bool(worse))


if __name__ == "__main__":
    sys.exit(main())
