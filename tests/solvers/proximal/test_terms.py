"""The ADMM loop takes a prior that it has never heard of: here the 1-norm, against SciPy."""

import numpy as np
import scipy.optimize

from pylops_tensor._methods.penalised.choice_of_mu import regularise
from pylops_tensor._methods.penalised.scaled_problem import Regulariser, ScaledProblem
from pylops_tensor._methods.proximal.splitting import Splitting
from pylops_tensor._methods.proximal.terms import RELAXATION, Prior, Split
from pylops_tensor._problem.options import ParameterChoice, Stopping
from pylops_tensor._problem.penalty import identity_penalty
from pylops_tensor._problem.system import check_system
from pylops_tensor._rules.search import Span
from pylops_tensor._run.run import Run
from pylops_tensor.problems import add_noise


class OneNorm(Split, Prior):
    span, needs_continuation = Span(1e-12, 1e3, stride=3, is_rough=True), True

    def __init__(self, x, peak):
        self.t, self.rho, self.mu = x.copy(), peak * x.size**0.5, 1.0

    def mu_for(self, noise):
        return noise / self.t.size**0.5

    def parts(self):
        u = self.t.clip(-self.mu / 2 / self.rho, self.mu / 2 / self.rho)
        return self.t - u, u

    def pull(self, x, descent):
        z, u = self.parts()
        descent += self.rho * (z - u - x)

    def update(self, x):
        self.t += RELAXATION * (x - self.parts()[0])

    def certify(self, x, descent):
        descent -= (multiplier := self.rho * self.parts()[1])
        return self.mu * abs(x).sum(), self.mu * abs(x).sum() - 2 * multiplier @ x

    def scale_mu(self, growth):
        super().scale_mu(growth)
        self.set_rho(self.rho * growth, growth)
        self.mu *= growth


def test_a_new_prior_gets_the_loop_and_the_choice_of_mu():
    rng, truth = np.random.default_rng(0), np.zeros(60)
    truth[[5, 20, 33, 50]] = 1, -2, 1.5, -1
    op = rng.standard_normal((45, 60))
    system = check_system(op, b := add_noise(op @ truth, 0.02, rng)[0])
    regulariser = Regulariser(identity_penalty(system), identity_penalty, None, degree=1)

    def method(run):
        return (yield from regularise(Splitting(ScaledProblem(run, regulariser), OneNorm)))

    x, info = Run(method, system, ParameterChoice("gcv", None, None, 1), Stopping(5000)).complete()

    def objective(parts):  # x is their difference
        misfit = op @ (parts[:60] - parts[60:]) - b
        gradient = 2 * np.r_[misfit @ op, -misfit @ op] + info.mu
        return misfit @ misfit + info.mu * parts.sum(), gradient

    least = scipy.optimize.minimize(objective, np.zeros(120), jac=True, bounds=[(0, None)] * 120)
    assert info.converged and objective(np.r_[x.clip(0), -x.clip(None, 0)])[0] < 1.001 * least.fun
    assert np.linalg.norm(x - truth) < 0.05 * np.linalg.norm(truth)
