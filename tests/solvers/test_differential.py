"""Random problems under random options. `differential.py` says what must hold."""

import collections

import differential
import pytest

ONCE_WRONG = [1416, 2439, 2983, 3430, 5868, 6114, 6558, 10703, 11432, 11653, 25258]
ONCE_WRONG += [5590, 10421, 11762, 18088, 22894, 23826, 24423, 24485, 29286, 33041, 35421]
ONCE_WRONG += [45487]
ONCE_WRONG_EQUATIONS = [4713, 5770, 6110, 6515, 7260, 10833, 12083, 13385, 15113, 21031, 21821]
ONCE_WRONG_PENALISED = [2667, 3595, 3752, 4065, 4839, 5763, 5948]
CUT_SHORT_ON_EXACT_DATA = [294, 630, 645]

# The share of each kind of draw that ends in a warning, as measured on the seeds below. "due" draws
# have a cause for one built in. A posterior whose reference is not exact counts as a warning.
SHARES = {
    "tikhonov": {"usual": 17 / 291, "hard": 22 / 53, "due": 90 / 116},
    "penalised": {"usual": 0, "hard": 1 / 172},
    "equations": {"usual": 0, "hard": 17 / 56, "due": 44 / 55},
    "sparse": {"usual": 0, "hard": 1 / 26},  # FISTA alone stalls on a few very precise rows
    "posterior": {"usual": 0},
    "priors": {"usual": 0},
}


def most_warnings(share, draws):
    """The margin is two binomial deviations, and one draw unless no such draw has ever warned."""
    return share * draws + 2 * (share * (1 - share) * draws) ** 0.5 + (share > 0)


def batches(family, quick, *slow):
    return [
        pytest.param(
            family,
            range(*ends),
            id=f"{family}-{ends[0]}-{ends[1]}",
            marks=() if ends is quick else pytest.mark.slow,
        )
        for ends in (quick, *slow)
    ]


@pytest.mark.parametrize(
    ("family", "seeds"),
    [
        *batches("tikhonov", (-20, 100), (-60, -20), (100, 250), (250, 400)),
        *batches("penalised", (0, 12), (12, 70), (70, 140), (140, 200)),
        *batches("equations", (0, 40), (40, 300)),
        *batches("sparse", (0, 6), (6, 50)),
        *batches("priors", (0, 20), (20, 110), (110, 200)),
        *batches("posterior", (0, 9), (9, 35)),
    ],
)
def test_converged_means_right_and_warnings_are_few(family, seeds):
    wrong, draws, warned = [], collections.Counter(), collections.defaultdict(list)
    for seed in seeds:
        try:
            description, kind, status, faults = differential.FAMILIES[family](seed)
        except Exception as error:
            error.add_note(f"The seed is {seed}.")
            raise
        wrong += [f"{seed}, {description}: {fault}" for fault in faults]
        draws[kind] += 1
        if status not in ("CONVERGED", "NOTHING_TO_SOLVE"):
            warned[kind].append(seed)
    assert not wrong, "\n".join(wrong)
    for kind, found in warned.items():
        limit = most_warnings(SHARES[family][kind], draws[kind])
        assert len(found) <= limit, f"of {draws[kind]} {kind} draws, these warn: {found}"


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        *(pytest.param("tikhonov", seed, marks=pytest.mark.slow) for seed in ONCE_WRONG),
        *(("penalised", seed) for seed in ONCE_WRONG_PENALISED + CUT_SHORT_ON_EXACT_DATA),
        *(("equations", seed) for seed in ONCE_WRONG_EQUATIONS),
    ],
)
def test_a_chosen_draw(family, seed):
    description, _, _, faults = differential.FAMILIES[family](seed)
    assert not faults, description
