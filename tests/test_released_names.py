"""Every name that a release documented, or that its profiles and pickles hold, is still at its path."""

import pickle
from pkgutil import resolve_name

import pytest

from glmmcore.examples import simulated_fit

RELEASED = {
    "glmmcore": "fit Fit load likelihood_ratio_test GLMMError GLMMWarning __version__",
    "glmmcore.abundance": "analyse Analysis leave_one_out",
    "glmmcore.abundance.config": "load_config",
    "glmmcore.cli": "main",
    "glmmcore.cluster": "main",
    "glmmcore.errors": "ConfigError DataError DesignError FormulaError ConvergenceWarning InferenceWarning",
    "glmmcore.estimation.estimate": "Settings",
    "glmmcore.examples": "simulated_counts simulated_fit",
    "glmmcore.files": "PIPELINE atomic",
    "glmmcore.formula.frame": "Frame Factor",
    "glmmcore.inference.result": "Fit fit_frame",
    "glmmcore.report": "plot_forest plot_groups plot_shares",
    "glmmcore.runner.guards": "has_locks",
}


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_name_is_at_its_path(module):
    for name in RELEASED[module].split():
        assert resolve_name(f"{module}:{name}") is not None


def test_a_fit_that_was_pickled_under_its_released_path_opens():
    fit = simulated_fit()
    now = pickle.dumps(fit, protocol=0)
    then = now.replace(b"glmmcore.inference.fit.result", b"glmmcore.inference.result")
    assert then != now
    assert pickle.loads(then).coef.equals(fit.coef)
