"""Real orthonormal transforms along the axes of a grid.

The bases are "dct" (type II), "dst" (type I), "fft" and "identity". The Fourier axes use
their joint Hartley transform, which diagonalises symmetric circulants in real arithmetic.
Arrays have the grid's axes first, and may have more after them.
"""

import math

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array

from jaxgmrf._devices import along_axes
from jaxgmrf._slabs import is_long
from jaxgmrf.operators.arrays import matmul

#: Up to this length a matrix product beats an FFT with its reordering.
_MATRIX_LENGTH = 256


def transform(values: Array, bases: tuple[str, ...], *, inverse: bool = False) -> Array:
    """Coefficients of `values` in the basis, or with `inverse` the values from coefficients."""

    def real_step(values: Array, axis: int) -> Array:
        if values.shape[axis] <= _MATRIX_LENGTH:
            return _by_matrix(values, axis, bases[axis], inverse)
        by_fft = _sine if bases[axis] == "dst" else _inverse_cosine if inverse else _cosine
        return jnp.moveaxis(by_fft(jnp.moveaxis(values, axis, -1)), -1, axis)

    values = along_axes(real_step, values, _axes_of(bases, "dct", "dst"))
    if not (axes := _axes_of(bases, "fft")):
        return values
    if is_long(values):
        spectrum = along_axes(lambda x, axis: jnp.fft.fft(x, axis=axis, norm="ortho"), values, axes)
    else:
        spectrum = jnp.fft.fftn(values, axes=axes, norm="ortho")
    return spectrum.real - spectrum.imag


def _axes_of(bases: tuple[str, ...], *names: str) -> list[int]:
    return [axis for axis, basis in enumerate(bases) if basis in names]


def diagonal_from_eigenvalues(eigenvalues: Array, bases: tuple[str, ...]) -> Array:
    """Σ_k λ_k φ_k(i)² at every node i. A squared wave is a constant plus a wave."""

    def step(eigenvalues: Array, axis: int) -> Array:
        values, basis = jnp.moveaxis(eigenvalues, axis, -1), bases[axis]
        length, total = values.shape[-1], values.sum(-1, keepdims=True)
        if basis == "fft":
            values = jnp.broadcast_to(total / length, values.shape)
        elif basis == "dct":
            phases = np.exp(1j * np.pi * np.arange(length) / length) * (np.arange(length) > 0)
            values = total / length + jnp.fft.ifft(values * _like(phases, values)).real
        else:
            padded = jnp.concatenate([jnp.zeros_like(total), values], -1)
            values = total / (length + 1) - jnp.fft.ifft(padded).real[..., 1:]
        return jnp.moveaxis(values, -1, axis)

    return along_axes(step, eigenvalues, _axes_of(bases, "dct", "dst", "fft"))


def _by_matrix(values: Array, axis: int, basis: str, inverse: bool) -> Array:
    length = values.shape[axis]
    function, kind = (scipy.fft.dct, 2) if basis == "dct" else (scipy.fft.dst, 1)
    matrix = function(np.eye(length), type=kind, axis=0, norm="ortho").astype(values.dtype)
    moved = jnp.moveaxis(values, axis, 0)
    product = matmul(matrix.T if inverse else matrix, moved.reshape(length, -1))
    return jnp.moveaxis(product.reshape(moved.shape), 0, axis)


def _like(constants: np.ndarray, values: Array) -> np.ndarray:
    return constants.astype(np.promote_types(values.dtype, np.complex64))


def _twiddles(length: int) -> np.ndarray:
    frequencies = np.arange(length // 2 + 1)
    norms = np.sqrt(np.where(frequencies == 0, 1, 2) / length)
    return norms * np.exp(-0.5j * np.pi * frequencies / length)


def _cosine(values: Array) -> Array:
    """Makhoul's DCT-II: one real FFT of the even samples followed by the odd ones reversed."""
    length = values.shape[-1]
    folded = jnp.concatenate([values[..., ::2], values[..., 1::2][..., ::-1]], -1)
    half = jnp.fft.rfft(folded) * _like(_twiddles(length), values)
    return jnp.concatenate([half.real, -half.imag[..., 1 : (length + 1) // 2][..., ::-1]], -1)


def _inverse_cosine(coefficients: Array) -> Array:
    length = coefficients.shape[-1]
    zero = jnp.zeros_like(coefficients[..., :1])
    mirrored = jnp.concatenate([zero, coefficients[..., ::-1][..., : length // 2]], -1)
    half = coefficients[..., : length // 2 + 1] - 1j * mirrored
    folded = jnp.fft.irfft(half * _like(1 / _twiddles(length), coefficients), length)
    pairs = (length + 1) // 2
    interleaved = jnp.stack([folded[..., :pairs], folded[..., ::-1][..., :pairs]], -1)
    return interleaved.reshape(*folded.shape[:-1], -1)[..., :length]


def _sine(values: Array) -> Array:
    length = values.shape[-1]
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, length + 1)])
    return -math.sqrt(2 / (length + 1)) * jnp.fft.rfft(padded).imag[..., 1:-1]
