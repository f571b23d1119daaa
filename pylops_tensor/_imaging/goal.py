"""How mu is chosen for a picture, when the user names no rule."""

from dataclasses import replace

from .._parameter.criteria import Criterion
from .._solvers.gkb import GKBTikhonov
from .._solvers.goal import Goal, Verdict
from .._solvers.info import Status


class PictureGoal(Goal):
    """GCV alone would restore the artefacts of a JPEG, or of an inexact PSF, as if detail."""

    def criterion(self, data_norm: float, dimension: int) -> Criterion | None:
        criterion = super().criterion(data_norm, dimension)
        return criterion and replace(criterion, for_picture=True)

    def already_met(self, data_norm: float) -> Verdict | None:
        return super().already_met(data_norm) and (
            Status.NOTHING_TO_SOLVE,
            f"A smoothed copy of the image leaves a residual of {data_norm:.4g}, which the noise "
            "already explains. That copy is the result.",
        )


class PictureSolver(GKBTikhonov):
    _goal_type = PictureGoal
