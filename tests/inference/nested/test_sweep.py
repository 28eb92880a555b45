"""Small models of every likelihood, whose exact posteriors come from quadrature.

Two levels each have a coefficient and groups of rows, with a random effect for each group.
"""

import itertools
import warnings
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.linalg
from scipy import special, stats

import jaxgmrf as jg
from jaxgmrf.numpyro import pc_sigma

ROWS, STEP = 80, 0.05
ETA, SIGMAS = np.arange(-36, 16, STEP), np.geomspace(0.01, 7, 30)
#: Below ETA every likelihood is flat, so a coefficient needs few nodes there.
FAR = np.arange(-237.5, -36, 1.0) + 1
LEVEL = np.repeat([0, 1], ROWS // 2)


def compound(random, mean):
    """Tweedie's, with a power of 1.5 and a dispersion of 2."""
    counts = random.poisson(np.sqrt(mean))
    return random.gamma(np.maximum(counts, 1), np.sqrt(mean)) * (counts > 0)


def inflated(y, eta):
    return np.log(0.2 * (y == 0) + 0.8 * stats.poisson.pmf(y, np.exp(eta)) + 1e-300)


class Family(NamedTuple):
    """`make` takes the unit of the data. The other functions are in plain units."""

    make: object
    simulate: object
    density: object
    response: object
    has_zeros: bool = True


def families(rich):
    n, k, level = (12, 12.0, 1.5) if rich else (1, 1.2, -1.0)
    mean, share = np.exp, special.expit
    return level, {
        "poisson": Family(
            lambda _: jg.poisson(),
            lambda r, eta: r.poisson(mean(eta)),
            lambda y, eta: y * eta - mean(eta),
            mean,
        ),
        "binomial": Family(
            lambda _: jg.binomial(n),
            lambda r, eta: r.binomial(n, share(eta)),
            lambda y, eta: y * eta - n * np.logaddexp(0, eta),
            share,
        ),
        "negative binomial": Family(
            lambda _: jg.negative_binomial(k),
            lambda r, eta: r.negative_binomial(k, k / (k + mean(eta))),
            lambda y, eta: y * eta - (y + k) * np.log(k + mean(eta)),
            mean,
        ),
        "zero inflated": Family(
            lambda _: jg.zero_inflated(jg.poisson(), 0.2),
            lambda r, eta: r.poisson(mean(eta)) * (r.random(eta.shape) > 0.2),
            inflated,
            lambda eta: 0.8 * mean(eta),
        ),
        "tweedie": Family(
            lambda unit: jg.tweedie(1.5, 2 * unit**0.5),
            lambda r, eta: compound(r, mean(eta)),
            lambda y, eta: -y * mean(-eta / 2) - mean(eta / 2),
            mean,
        ),
        "gamma": Family(
            lambda _: jg.gamma(k),
            lambda r, eta: r.gamma(k, mean(eta) / k),
            lambda y, eta: -k * (eta + y * mean(-eta)),
            mean,
            False,
        ),
        "weibull": Family(
            lambda _: jg.weibull(1.5),
            lambda r, eta: r.weibull(1.5, eta.shape) * mean(-eta / 1.5),
            lambda y, eta: eta - y**1.5 * mean(eta),
            lambda eta: special.gamma(1 + 1 / 1.5) * mean(-eta / 1.5),
            False,
        ),
        "beta": Family(
            lambda _: jg.beta(4 * k),
            lambda r, eta: r.beta(4 * k * share(eta), 4 * k * share(-eta)).clip(1e-9, 1 - 1e-9),
            lambda y, eta: stats.beta.logpdf(y, 4 * k * share(eta), 4 * k * share(-eta)),
            share,
            False,
        ),
        "student": Family(
            lambda unit: jg.student_t(4.0, unit / k**0.5),
            lambda r, eta: eta + r.standard_t(4, eta.shape) / k**0.5,
            lambda y, eta: -2.5 * np.log1p(k * (y - eta) ** 2 / 4),
            np.positive,
            False,
        ),
    }


def by_quadrature(family, y, group, prior_sd, sigmas=SIGMAS):
    """The means and sds of sigma, the coefficients, each group's response, each level's total."""
    logs = np.zeros((group.max() + 1, len(ETA)))
    np.add.at(logs, group, family.density(y[:, None], ETA))
    F, response = (
        np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -200)),
        family.response(ETA),
    )
    weighted = np.array([F, F * response, F * response**2])
    beta, widths = np.r_[FAR, ETA], np.r_[np.ones(len(FAR)), np.full(len(ETA), STEP)]
    evidence, firsts, seconds = [], [], []
    for sigma in sigmas:
        kernel = np.exp(-((STEP * np.arange(len(ETA)) / sigma) ** 2) / 2)
        kernel = scipy.linalg.toeplitz(kernel * (kernel > 1e-100))
        smooth = weighted @ kernel / kernel.sum(axis=0)
        smooth = np.pad(smooth, [(0, 0), (0, 0), (len(FAR), 0)], "edge").reshape(
            3, 2, -1, len(beta)
        )
        one, two = smooth[1:] / (mass := smooth[0] + 1e-200)
        joint = np.log(mass).sum(axis=1) + stats.norm.logpdf(beta, 0, prior_sd) + np.log(widths)
        chances, total = special.softmax(joint, axis=1), one.sum(axis=1)
        evidence.append(special.logsumexp(joint, axis=1).sum())
        for found, power, each, whole in (
            (firsts, 1, one, total),
            (seconds, 2, two, total**2 + np.sum(two - one**2, axis=1)),
        ):
            of_groups = np.vecdot(each, chances[:, None]).ravel()
            found.append(
                [sigma**power, *chances @ beta**power, *of_groups, *np.vecdot(whole, chances)]
            )
    weights = special.softmax(evidence + np.log(sigmas) + np.log(0.05) / 3 * sigmas)
    mean = weights @ firsts
    return mean, np.sqrt(weights @ seconds - mean**2)


def errors_of(name, size, rich, zeros, prior_sd, unit, seed):
    """Each kind of answer's largest error in sds, and whether the posterior is reliable."""
    random, (level, every) = np.random.default_rng(seed), families(rich)
    family, group = every[name], np.arange(ROWS) // size
    eta = level + random.uniform(0.5, 1.5) * random.normal(size=ROWS // size)[group]
    y = family.simulate(random, eta) * (1.0 - LEVEL * (zeros and family.has_zeros))
    mean, sd = by_quadrature(family, y, group, prior_sd)

    # The covariates change their unit, and so does any response that has one.
    scale = unit if name in ("tweedie", "gamma", "weibull", "student") else 1.0
    stretch = scale if name == "student" else 1.0
    shift = {"student": 0, "weibull": -1.5 * np.log(scale)}.get(name, np.log(scale))
    X, A = np.eye(2)[LEVEL] / unit, jg.indicators(group)
    options = {"coefficient_prior": dist.Normal(0, prior_sd * unit * stretch), "offset": shift}

    def build(sigma):
        return jg.LatentGaussian(jg.iid(ROWS // size, sigma), A, family.make(scale), X, **options)

    found = jg.infer(build, y * scale, pc_sigma(3 * stretch, 0.05), progress=False)
    draws = found.sample(jax.random.key(0), 1500)
    totals = draws.predict(A, covariates=X, offset=shift, scale="response").reshape(
        -1, 2, ROWS // 2
    )
    # Zeros that may all be inflated leave a response with no mean, which counts as a flag.
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        responses = np.asarray(found.fitted(scale="response").mean)
    ours = np.r_[
        found.params / stretch,
        np.asarray(found.coefficients) / (unit * stretch),
        responses[::size] / scale,
        totals.sum(axis=2).mean(axis=0) / (size * scale),
    ]
    errors = [part.max() for part in np.split(abs(ours - mean) / sd, [1, 3, -2])]
    return errors, found.reliable and not (doubts and name == "zero inflated")


#: The priors and the units take turns through the sizes, the richness and the zeros.
CASES = [
    (
        size,
        rich,
        zeros,
        (31.6, 2.0)[(index + index // 2 + index // 4) % 2],
        (1e-3, 1.0, 1e3)[index % 3],
    )
    for index, (size, rich, zeros) in enumerate(itertools.product((1, 5, 20), *[(False, True)] * 2))
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The approximation may be poor")
@pytest.mark.parametrize("name", families(True)[1])
def test_every_answer_is_right_or_flagged(name):
    found = {case: errors_of(name, *case, seed) for seed, case in enumerate(CASES)}
    assert not {case: x for case, (x, sure) in found.items() if sure and not np.max(x) <= 0.25}
    assert np.mean([not sure for _, sure in found.values()]) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 5, 20])
@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_the_sd_of_a_response_in_a_level_of_zeros(name, size):
    """Its groups' effects vary much, but the data bound their total."""
    random, family, group = (
        np.random.default_rng(0),
        families(True)[1][name],
        np.arange(ROWS) // size,
    )
    y = family.simulate(random, random.normal(1.5, 1.3, ROWS // size)[group]) * (1.0 - LEVEL)
    mean, sd = by_quadrature(family, y, group, 31.6, np.array([1.3]))
    parts = jg.indicators(group), family.make(1.0), np.eye(2)[LEVEL]

    def build(sigma):
        prior = dist.Normal(0, 31.6)
        return jg.LatentGaussian(jg.iid(ROWS // size, sigma), *parts, coefficient_prior=prior)

    found = jg.infer(build, y, dist.LogNormal(np.log(1.3), 0.003), progress=False)
    found = found.fitted(scale="response")
    np.testing.assert_allclose([found.mean[-1], found.sd[-1]], [mean[-3], sd[-3]], 0.1)
