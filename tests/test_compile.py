"""The compiler's settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmrf import _compile


@pytest.mark.parametrize(("version", "count"), [((0, 10, 2), 3), ((0, 12, 1), 1), ((0, 13, 0), 0)])
@pytest.mark.cpu
def test_a_version_gets_only_the_settings_measured_on_it(monkeypatch, version, count):
    monkeypatch.setattr(jax, "__version_info__", version)
    assert len(_compile.cpu_options()) == count


def test_the_compiler_accepts_them_and_optimises_again_afterwards():
    usual, total = _compile.cpu_options(), _compile.jit(lambda x: jnp.sum(x**2))
    with _compile.unoptimised():
        assert total(np.arange(4.0)) == 14
        assert not usual or _compile.cpu_options()["xla_backend_optimization_level"] == 0
    assert _compile.cpu_options() == usual and total(np.arange(4.0)) == 14
