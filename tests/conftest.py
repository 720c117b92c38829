"""Models and fits that many tests share, since each new one costs a compilation."""

import functools
import os
from importlib import resources

import pytest

import nlmebayes as nb

# Most tests run a program for milliseconds, so optimising it would take most of their time. JAX reads this when it
# starts, which is after the import above. Set XLA_FLAGS to nothing to test the programs as users get them.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


@functools.cache
def _model(name):
    with resources.as_file(resources.files("nlmebayes.datasets") / f"{name}.toml") as path:
        return nb.Model.from_toml(path)


@functools.cache
def _fit(name, method="laplace", **options):
    return nb.fit(_model(name), nb.datasets.load(name), method, seed=1, **options)


@pytest.fixture(scope="session")
def example():
    """example(name) is a bundled data set's model and a fresh copy of its data."""
    return lambda name: (_model(name), nb.datasets.load(name))


@pytest.fixture(scope="session")
def fitted():
    """fitted(name, method, **options) is that model's fit, made once."""
    return _fit
