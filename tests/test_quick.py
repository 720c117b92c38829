"""The main job from end to end. CI repeats this on the later Python, whose JAX and ArviZ differ."""

import warnings
from pathlib import Path

import pytest

import nlmebayes as nb
from nlmebayes.arviz_compat import arviz


def test_theoph_by_four_methods_with_no_warnings(example, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        comparison = nb.compare(*example("theoph"), ["lme", "laplace", "agq", "nuts"], seed=1)
        assert "sd(Subject:lKa)" in str(comparison)
        comparison.report(tmp_path / "report.html")
    assert all(fit.converged for fit in comparison.fits.values())
    # nlme 3.1-162, and a product rule of many nodes.
    assert comparison.fits["lme"].loglik == pytest.approx(-177.0223, abs=1e-3)
    assert comparison.fits["agq"].loglik == pytest.approx(-177.740, abs=2e-3)
    for name, fit in comparison.fits.items():
        fit.save(tmp_path / f"{name}.nc")
        assert nb.load(tmp_path / f"{name}.nc").estimates.equals(fit.estimates)
        assert float(arviz().summary(fit.idata).loc["lKe", "mean"]) == pytest.approx(-2.46, abs=0.02)


@pytest.mark.parametrize("path", sorted((Path(__file__).parent / "fixtures").glob("*.nc")), ids=lambda path: path.stem)
def test_stored_files_open(path):
    stored = nb.load(path)
    fits = list(stored.fits.values()) if isinstance(stored, nb.Comparison) else [stored]
    assert fits and all(fit.converged and (fit.std_errors > 0).all() for fit in fits)
    assert all(name in str(stored) for name in fits[0].estimates.index)
