import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose

import jaxgmrf as jg

random = np.random.default_rng(0)
TRANSFORMS = {
    "dct": lambda n: scipy.fft.dct(np.eye(n), 2, axis=0, norm="ortho"),
    "dst": lambda n: scipy.fft.dst(np.eye(n), 1, axis=0, norm="ortho"),
    "fft": lambda n: scipy.fft.fft(np.eye(n), axis=0, norm="ortho"),
}


@pytest.mark.parametrize(
    ("shape", "bases"),
    [
        ((7, 4), ("dct", "dst")),
        ((259, 2), ("dct", "dct")),
        ((2, 260), ("fft", "dct")),
        ((257, 1), ("dst", "fft")),
        ((6, 5), ("fft", "fft")),
    ],
)
def test_against_scipys_transforms(shape, bases):
    eigenvalues = 1 + random.random(shape)
    for_fft = [axis for axis, basis in enumerate(bases) if basis == "fft"]
    if for_fft:
        eigenvalues = eigenvalues + np.roll(np.flip(eigenvalues, for_fft), 1, for_fft)
    basis = np.kron(*(TRANSFORMS[name](n) for name, n in zip(bases, shape, strict=True)))
    dense = (basis.conj().T @ (eigenvalues.reshape(-1, 1) * basis)).real
    operator, x = jg.spectral(eigenvalues, bases), random.normal(size=(len(dense), 2))
    assert_allclose(operator @ x, dense @ x, atol=1e-12)
    assert_allclose(operator._diagonal(), np.diag(dense))


def test_eigenvalues_of_a_complex_matrix_are_refused():
    with pytest.raises(ValueError, match="fftfreq"):
        jg.spectral(np.arange(1.0, 9.0))
