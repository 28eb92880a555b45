"""What a user waits for and sees: the programs that are compiled, BLAS's threads, and the bars."""

import io
import json
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxgmrf as jg
from jaxgmrf.cholesky.host import HostFactor

SESSION = """
import json, jax, jax.numpy as jnp, numpy as np, numpyro.distributions as dist, jaxgmrf as jg
from jaxgmrf.cholesky.factor import SparseFactor
from jaxgmrf.routes import dense
from tests import reference as ref

jax.config.update("jax_enable_x64", True)
del SparseFactor.of, dense._factorise  # so that a factorisation on the device would raise
random, key, compiled, counts = np.random.default_rng(0), jax.random.key(0), [], {}
points = random.random((400, 2))
mesh, graph = jg.Mesh.around(points, 0.04), jg.Graph.from_edges(ref.map_edges(400))
A, X = mesh.projector(points), np.c_[np.ones(400), random.normal(size=(400, 2))]
y = random.negative_binomial(9, 9 / (9 + np.exp(2 + np.sin(7 * points).sum(axis=1))))
prior = dist.Normal(0, 9)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None
)

def gaussian(columns):
    def build(p):
        return jg.LinearGaussian(jg.matern(mesh, *jnp.exp(p[:2])), A, jnp.exp(p[2]), X[:, :columns])
    return jg.fit(build, np.log(y + 1), np.array([-1.0, 0, 0]))

def counted(columns):
    def build(p):
        fields = [jg.matern(mesh, p["range"], p["sigma"]), jg.bym2(graph, 0.5, 0.1)]
        family, options = jg.negative_binomial(p["size"]), {"coefficient_prior": prior}
        return jg.LatentGaussian(fields, [A, None], family, X[:, :columns], **options)
    init = {"range": 0.5, "sigma": 1.0, "size": 5.0}
    return jg.fit(build, y, init, constraints=dist.constraints.positive)

def after(fit):
    fit.predict(fit.model.A, covariates=X[:, :2]), fit.sample(key, 5), fit.log_likelihood()
    jg.compare([fit]), str(fit)

def count(name, work):
    compiled.clear()
    result = work()
    counts[name] = len(compiled)
    return result

fitted = {"gaussian": gaussian, "counts": counted}[KIND]
fit = count("first", lambda: fitted(2))
assert fit.converged
count("after", lambda: after(fit))
count("again", lambda: after(fitted(2)))
count("one more covariate", lambda: fitted(3))
print(json.dumps(counts))
"""


@pytest.mark.parametrize("kind", ["gaussian", "counts"])
def test_a_first_exact_fit_compiles_ten_programs_at_most_and_no_factorisation(kind):
    command = [sys.executable, "-c", f"KIND = {kind!r}\n{SESSION}"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr, done.stderr
    counts = json.loads(done.stdout)
    assert 0 < counts["first"] <= 10 and counts["after"] <= 5
    assert counts["again"] == 0 and counts["one more covariate"] == 0


def small_fit(**options):
    y = np.sin(np.arange(30.0))
    return jg.fit(lambda t: jg.LinearGaussian(jg.iid(30, jnp.exp(t)), None, 0.3), y, 0.0, **options)


def test_blas_has_one_thread_during_a_fit_and_the_users_own_after_it(monkeypatch):
    def threads():
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        return {pool["num_threads"] for pool in pools}

    def fail(*_):
        raise KeyError(threads())

    with threadpoolctl.threadpool_limits(2, "blas"):
        assert small_fit().converged and threads() == {2}
        monkeypatch.setattr(HostFactor, "__init__", fail)
        with pytest.raises(KeyError, match=r"\{1\}"):
            small_fit()
        assert threads() == {2}


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize("wanted", [False, True])
def test_a_bar_shows_on_a_terminal_alone(terminal, wanted, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys, "stderr", stream := Stream())
    small_fit(progress=wanted)
    assert ("fit" in stream.getvalue()) == (terminal and wanted)
