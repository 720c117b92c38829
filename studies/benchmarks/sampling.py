"""Effective draws a second by `nuts`, beside the NumPyro model that one would write by hand."""

import os
import time

import designs
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

import nlmebayes as nb

SUBJECTS = 200


def measure() -> dict[str, float]:
    """For the parameter with the fewest, from four chains, with all compiling included."""
    data, kept = designs.balanced(SUBJECTS, 0), os.environ.get("NLMEBAYES_CACHE")
    os.environ["NLMEBAYES_CACHE"] = ""
    try:
        began = time.perf_counter()
        fit = nb.fit(designs.ABSORPTION, data, "nuts", seed=1, progress=False)
        mine = _fewest([fit.idata.posterior[name] for name in fit.estimates.index]) / (time.perf_counter() - began)
    finally:
        os.environ.pop("NLMEBAYES_CACHE")
        os.environ.update({} if kept is None else {"NLMEBAYES_CACHE": kept})
    with jax.enable_x64(True):
        began = time.perf_counter()
        kernel = NUTS(_by_hand, init_strategy=init_to_value(values=dict(designs.ABSORPTION.start)))
        mcmc = MCMC(
            kernel, num_warmup=1000, num_samples=1000, num_chains=4, chain_method="sequential", progress_bar=False
        )
        mcmc.run(jax.random.key(1), data)
        draws = [each for each in mcmc.get_samples(group_by_chain=True).values() if each.ndim == 2]
        theirs = _fewest(draws) / (time.perf_counter() - began)
    return {"ess_per_second": mine, "by_hand": theirs, "ratio": mine / theirs}


def _by_hand(data: pd.DataFrame) -> None:
    def rate(name: str, *, varies: bool) -> jax.Array:
        typical = numpyro.sample(name, dist.Normal(0, 10))
        if not varies:
            return jnp.exp(typical)
        effects = numpyro.sample(f"z_{name}", dist.Normal().expand([SUBJECTS]))
        return jnp.exp(typical + numpyro.sample(f"sd_{name}", dist.HalfNormal(2)) * effects)[data.Subject.to_numpy()]

    ke, ka, clearance = rate("lKe", varies=False), rate("lKa", varies=True), rate("lCl", varies=True)
    dose, hours = data.Dose.to_numpy(), data.Time.to_numpy()
    curve = dose * ke * ka / (clearance * (ka - ke)) * (jnp.exp(-ke * hours) - jnp.exp(-ka * hours))
    numpyro.sample("conc", dist.Normal(curve, numpyro.sample("sigma", dist.HalfNormal(2))), obs=data.conc.to_numpy())


def _fewest(draws: list) -> float:
    return min(float(effective_sample_size(np.asarray(each))) for each in draws)
