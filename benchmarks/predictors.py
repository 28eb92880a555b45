"""Several predictors and several outcomes, beside R's packages and published fits.

To run some parts alone, name them after the data's folder: packages, delta, ovenbird, bering,
routes or bands. The first needs R with glmmTMB and ordinal.
"""

import argparse
import io
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import jaxgmrf as jg
from benchmarks.timing import in_new_process, timed, verdict
from tests.published import bering_model, delta_model, ovenbird_model

SITES = "count ~ mined + iid(site)"
#: For each case: R's call; and our formula and family.
PACKAGES = {
    "zero-inflated negative binomial": (
        "glmmTMB(count ~ spp + mined + (1 | site), d, nbinom2, zi = ~mined)",
        {"mean": "count ~ spp + mined + iid(site)", "zero": "~ mined"},
        "zero_inflated_negative_binomial",
    ),
    "zero-inflated Poisson": (
        "glmmTMB(count ~ mined + (1 | site), d, poisson, zi = ~ mined + (1 | spp))",
        {"mean": SITES, "zero": "~ mined + iid(spp)"},
        "zero_inflated_poisson",
    ),
    "hurdle Poisson": (
        "glmmTMB(count ~ mined + (1 | site), d, truncated_poisson, zi = ~ mined + (1 | spp))",
        {"mean": SITES, "zero": "~ mined + iid(spp)"},
        "hurdle_poisson",
    ),
    "dispersion": (
        "glmmTMB(count ~ mined + (1 | site), d, nbinom2, disp = ~DOY)",
        {"mean": SITES, "dispersion": "~ DOY"},
        "negative_binomial",
    ),
    "two factors": (
        "glmmTMB(count ~ 0 + spp + rr(0 + spp | site, 2), d, poisson)",
        "count ~ 0 + spp + factors(spp, 2):iid(site)",
        "poisson",
    ),
    "ordinal": (
        "clmm(rating ~ temp + contact + (1 | judge), data = d)",
        "rating ~ temp + contact + iid(judge)",
        "ordinal",
    ),
}
R_PROGRAM = """
suppressMessages({{library(glmmTMB); library(ordinal)}}); d <- {table}; write.csv(d, "{path}")
seconds <- system.time(m <- suppressWarnings({call}))[["elapsed"]]
cat(sprintf("%.4f", logLik(m)), seconds)
"""


def first_call(name: str, path: Path) -> None:
    (_, text, family), table = PACKAGES[name], pd.read_csv(path)
    fit, seconds = timed(lambda: jg.formula(text, table, family).fit(coefficients="maximised"))
    print(fit.log_likelihood().value, seconds)


def packages(_: Path) -> None:
    for name, (call, *_) in PACKAGES.items():
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            table = "wine" if name == "ordinal" else "Salamanders"
            command = ["Rscript", "-e", R_PROGRAM.format(table=table, path=file.name, call=call)]
            theirs = np.loadtxt(io.BytesIO(subprocess.check_output(command)))
            printed = in_new_process("-m", "benchmarks.predictors", file.name, "--once", name)[0]
        ours = np.loadtxt(io.StringIO(printed))
        verdict(f"{name}: log L {ours[0]:.3f}, off by", abs(ours[0] - theirs[0]), 0.02, True)
        verdict(f"  {ours[1]:.1f} s beside {theirs[1]:.1f}: more by", ours[1] - theirs[1], 3, True)


def delta(folder: Path) -> None:
    options = {"coefficients": "maximised"}
    fit, seconds = timed(lambda: delta_model(folder, "hurdle_gamma").fit(**options))
    print(f"{fit}\n{seconds:.1f} s. sdmTMB's log L is -6126.400.")
    print(jg.compare({"delta": fit, "tweedie": delta_model(folder, "tweedie").fit(**options)}))


def ovenbird(folder: Path) -> None:
    for with_field in (False, True):
        beside_nuts(ovenbird_model(folder, with_field))


def beside_nuts(model: Any) -> None:
    posterior, seconds = timed(model.infer)
    print(f"{posterior}\n{seconds:.1f} s")
    built = model.build(model.init)
    X = built.covariates

    def exact() -> None:
        params = {name: numpyro.sample(name, prior) for name, prior in model.priors.items()}
        beta = numpyro.sample("beta", dist.Normal(0, 2.72**0.5).expand([X.shape[1]]))
        white = numpyro.sample("white", dist.Normal().expand([built.field.size]))
        field = model.build(params).field.precision._spectrum().map(jax.lax.rsqrt) @ white
        numpyro.factor("y", built.likelihood.log_prob(model.y, built.A @ field + X @ beta).sum())

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(exact), num_warmup=500, num_samples=8000, progress_bar=False
    )
    chain.run(jax.random.key(0))
    draws = chain.get_samples()
    draws = np.column_stack([*(draws[name] for name in posterior.params), draws["beta"]])
    gaps = (posterior.to_dataframe()["mean"] - draws.mean(axis=0)) / draws.std(axis=0)
    least = numpyro.diagnostics.effective_sample_size(draws[None]).min()
    ratios = posterior.to_dataframe()["sd"] / draws.std(axis=0)
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "gap": gaps, "ratio": ratios}
    print(pd.DataFrame(columns).round(3))
    print(f"The chain has {least:.0f} effective samples. Flagged: {not posterior.reliable}.")
    verdict("The largest gap, in sds", abs(gaps).max(), 0.3, True)


def bering(folder: Path) -> None:
    """With the published cutoff, and then with others, since the published mesh is not known."""
    fit, seconds = timed(lambda: bering_model(folder, 1.0).fit(coefficients="maximised"))
    published = {"wB.sigma": (1.423739, 0.133018), "eB.sigma": (0.966443, 0.024275)}
    published |= {"wC.sigma": (0.033164, 0.004168), "eC.sigma": (0.040542, 0.002723)}
    published |= {"fish.wB.loading": (9.4e-5, 0.004855), "fish.eB.loading": (0.008199, 0.003339)}
    print(f"{fit.to_dataframe()[: len(fit.params)]}\n{fit.message} {seconds:.0f} s")
    for name, (value, error) in published.items():
        verdict(f"{name}, in published SEs", abs(fit.params[name] - value) / error, 2, True)
    for cutoff in (1.3, 0.7, 0.5):
        found = bering_model(folder, cutoff).fit(coefficients="maximised").params
        print(f"cutoff {cutoff}:", *(f"{x} {found[x]:.4g}," for x in ("wB.range", *published)))


def routes(_: Path) -> None:
    """Zero-inflated counts at 6,000 places, with a field in each predictor."""
    random, grid = np.random.default_rng(0), jg.Grid((60, 60), 1.0, padding=8)
    table = pd.DataFrame(random.uniform(0, 59, (6000, 2)), columns=["x", "y"])
    fields = grid.projector(table) @ jg.matern(grid, 12.0, 1.0).sample(jax.random.key(0), 2).T
    table["n"] = random.poisson(np.exp(1 + fields[:, 0])) * (
        random.logistic(1, 1, 6000) > fields[:, 1]
    )
    texts = {"mean": "n ~ matern(x, y, domain=grid)", "zero": "~ matern(x, y, domain=grid)"}
    found = {}
    for method in ("cholesky", "iterative"):
        model = jg.formula(texts, table, "zero_inflated_poisson", method=method)
        fit, seconds = timed(lambda model=model: model.fit(probes=128))
        rows, more = timed(lambda fit=fit: fit.fitted(scale="response"))
        print(f"{fit}\n{method}: {seconds:.0f} s, and {more:.0f} s to predict")
        found[method] = fit.to_dataframe(), rows
    (exact, rows), (table, others) = found.values()
    gaps = abs(table["estimate"] - exact["estimate"]) / exact["std. error"]
    verdict("The largest gap of an estimate, in SEs", gaps.max(), 0.15, True)
    verdict("Of a response, in sds", np.max(abs(others.mean - rows.mean) / rows.sd), 0.15, True)
    print(f"The sds differ by {np.sqrt(np.mean((others.sd / rows.sd - 1) ** 2)):.1%} on average.")


def fill_bands(chosen: list[int]) -> None:
    """Prints the time of a first fit of these bands, and each one's RMSE in its own gaps."""
    grid, random = jg.Grid((300, 500), 1.0, padding=16), np.random.default_rng(0)
    places = pd.DataFrame(np.indices((300, 500)).reshape(2, -1).T, columns=["x", "y"])
    pixels, key = grid.projector(places), jax.random.key(0)
    fields, clouds = np.split(np.asarray(pixels @ jg.matern(grid, 25.0, 1.0).sample(key, 6).T).T, 2)
    truth = np.array([[1, 0, 0], [1.6, 1.2, 0], [-0.3, 0.2, 0.3]]) @ fields
    seen = np.where(clouds > 0.5, np.nan, random.normal(truth, 0.1))
    table = pd.concat([places.assign(band=k, v=seen[k]) for k in chosen], ignore_index=True)
    text = "v ~ C(band) + correlated(band):" if len(chosen) > 1 else "v ~ "
    text, context = text + "matern(x, y, domain=grid)", {"grid": grid}
    fit, seconds = timed(lambda: jg.formula(text, table, context=context).fit())
    errors = fit.fitted(probes=4).mean.reshape(len(chosen), -1) - truth[chosen]
    print(seconds, *np.sqrt(np.mean(errors**2, axis=1, where=np.isnan(seen[chosen]))))


def bands(folder: Path) -> None:
    *apart, together = (
        np.loadtxt(
            io.StringIO(in_new_process("-m", "benchmarks.predictors", folder, "--bands", *x)[0])
        )
        for x in ([0], [1], [2], [0, 1, 2])
    )
    one, errors = np.mean(apart, axis=0)[0], np.array(apart)[:, 1]
    verdict(
        f"Three bands take {together[0]:.0f} s, over {one:.0f} s for one",
        together[0] / one,
        6,
        True,
    )
    print(f"RMSE in the gaps: {together[1:].round(3)} together, and {errors.round(3)} apart.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real data")
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--once", choices=PACKAGES, help="one fit of a table, for timing")
    parser.add_argument("--bands", nargs="+", type=int, help="one fit of these, for timing")
    args = parser.parse_args()
    if args.once:
        first_call(args.once, args.data)
    elif args.bands:
        fill_bands(args.bands)
    else:
        for part in (packages, delta, ovenbird, bering, routes, bands):
            if part.__name__ in args.parts or not args.parts:
                part(args.data)
