"""Whether Golub-Kahan can reach a stated noise norm only by fitting noise."""

from ..._rules.discrepancy import match_residual
from ..._rules.stated_noise import StatedNoise
from .criterion_search import Model
from .projection import Projection

_FIRST_LOOK = 16  # steps; each further look waits for twice as many


class NoiseCheck:
    """The probes that the model needs start only once the residual levels off above the noise."""

    def __init__(self, krylov: Projection, noise: StatedNoise) -> None:
        self._krylov, self._noise = krylov, noise
        self._next_look, self._was_settled = _FIRST_LOOK, False

    def drawn_norm(self, is_last: bool) -> float | None:
        krylov, noise = self._krylov, self._noise
        if not is_last and krylov.steps < self._next_look:
            return None
        self._next_look = 2 * krylov.steps
        lower, upper = krylov.bounds()
        if not noise.is_level(upper, match_residual(lower, noise.aim)):
            return None
        krylov.need_trace()
        model = Model(krylov, noise.sigma)
        is_settled = model.update()
        # The steps between two looks show what lies below its choice.
        is_sure, self._was_settled = is_last or (is_settled and self._was_settled), is_settled
        return noise.drawn_norm(upper, model.fit) if is_sure else None
