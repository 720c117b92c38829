"""What it means for two fits to be the same."""

import numpy as np
import pytest

METHODS = ["lme", "laplace", "agq"]


def slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


def methods(default):
    """For a model that needs programs of its own: one method in the default tier, the others in the slow."""
    return [name if name == default else slow(name) for name in METHODS]


def assert_same(fit, baseline, *, loglik=0.0, scale=1.0, shift=0.0):
    """After a change of units that multiplies and then moves the estimates, and moves the log-likelihood."""
    assert fit.converged, fit.messages
    assert fit.singular == baseline.singular
    assert fit.loglik == pytest.approx(baseline.loglik + loglik, abs=1e-3)
    errors = baseline.std_errors.to_numpy() * scale
    gaps = fit.estimates.to_numpy() - (baseline.estimates.to_numpy() * scale + shift)
    # An estimate on a boundary has no standard error, and must be the same.
    assert (np.abs(gaps) <= np.where(np.isnan(errors), 1e-9, 0.01 * errors)).all()
    assert fit.std_errors.to_numpy() == pytest.approx(errors, rel=0.01, nan_ok=True)


def messages(fit):
    return " ".join(fit.messages)
