"""Integrate over many parameters, whose posterior is taken for a product along some axes.

Each axis lies near one parameter. Along it the prior is exact, and the likelihood follows its
slopes at five points. How the other axes' widths change along it moves its mean.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator

from jaxgmrf.nested.exploration import DRAWS, Cloud, Integral, Point

#: Where each axis is visited, and where its density is tabulated, in sds.
_STOPS, _LINE = np.array([-3.0, -1.5, 0.0, 1.5, 3.0]), np.linspace(-12, 12, 97)
#: The field's posterior is mixed over so many draws of the parameters.
COMPONENTS = 48
#: The axes serve while the true slopes at those draws differ by less than this, for one sd.
_MISFIT = 0.7


def integrate_along_axes(
    evaluate: Callable[[np.ndarray], Point | None],
    log_prior: Callable[[np.ndarray], np.ndarray],
    first: Point,
    covariance: np.ndarray,
) -> Integral:
    """The arguments are those of an `Explorer` and its `run`."""
    root = _aligned_root(covariance)
    root = _aligned_root(_observed_covariance(evaluate, first, root))
    count, faults = len(root), list[str]()
    lines, bends, corrections = np.zeros((count, len(_LINE))), np.zeros(count), np.zeros(count)
    for index, axis in enumerate(root.T):
        stops, points = _visited(evaluate, first, axis)
        if len(stops) < len(_STOPS):
            faults = ["solves failed at parameters that the posterior reaches"]
        slopes = np.array([point.slope for point in points]) @ root
        if len(stops) > 1:
            slope = PchipInterpolator(stops, slopes[:, index])(_LINE.clip(stops[0], stops[-1]))
            lines[index] = cumulative_trapezoid(slope, _LINE, initial=0)
        if len(near := np.flatnonzero(abs(stops) < 2)) == 3:
            step, (low, middle, high) = stops[near[-1]], (points[k] for k in near)
            pulls = np.array([x.slope + x.prior_slope for x in (low, middle, high)]) @ root
            bends += (np.arange(count) != index) * np.diff(pulls, 2, axis=0)[0] / step**2
            corrections[index] = (high.correction - low.correction) / (2 * step)
    priors = log_prior((first.theta + _LINE[:, None, None] * root.T).reshape(-1, count))
    peak = float(log_prior(first.theta[None])[0])
    lines += np.nan_to_num(priors.reshape(-1, count).T - peak, nan=-np.inf)
    lines -= lines[:, [len(_LINE) // 2]]
    # The tilt is known only near the centre, and beyond that must not outweigh a heavy tail.
    logs = lines + (bends / 2 + corrections)[:, None] * _LINE.clip(-3, 3)
    z, log_volume = _draws(logs)
    log_volume += np.linalg.slogdet(root)[1] + peak + first.correction
    thetas = first.theta + z @ root.T
    found = [(evaluate(theta), own) for theta, own in zip(thetas[:COMPONENTS], z, strict=False)]
    points = [point for point, _ in found if point]
    if len(points) < 0.9 * COMPONENTS:
        faults = ["solves failed at parameters that the posterior reaches"]
    elif _misfit([x for x in found if x[0]], lines, root, z.std(axis=0)) > _MISFIT:
        faults.append("the parameters depend on each other too much to be integrated one by one")
    weights = np.append(0.0 if points else 1.0, np.ones(len(points))) / max(len(points), 1)
    cloud = Cloud(thetas, np.full(DRAWS, log_volume), np.zeros(DRAWS))
    return Integral(cloud, [first, *points], weights, float(abs(corrections).max()), faults)


def _aligned_root(covariance: np.ndarray) -> np.ndarray:
    """The root whose columns are nearest to the parameters' own axes."""
    scale = np.sqrt(np.diagonal(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * (vectors * np.sqrt(values.clip(1e-12))) @ vectors.T


def _observed_covariance(evaluate: Callable, first: Point, root: np.ndarray) -> np.ndarray:
    """From differences of the gradient, since a search in so many parameters has only a guess."""
    found, base = np.eye(len(root)), first.slope + first.prior_slope
    for index, axis in enumerate(root.T):
        if point := evaluate(first.theta + 0.3 * axis):
            found[index] = (base - point.slope - point.prior_slope) @ root / 0.3
    values, vectors = np.linalg.eigh((found + found.T) / 2)
    return root @ (vectors / values.clip(0.2)) @ (root @ vectors).T


def _visited(evaluate: Callable, first: Point, axis: np.ndarray) -> tuple[np.ndarray, list[Point]]:
    """The stops that could be evaluated, and their points."""
    points = [evaluate(first.theta + stop * axis) if stop else first for stop in _STOPS]
    return _STOPS[[point is not None for point in points]], [point for point in points if point]


def _draws(logs: np.ndarray) -> tuple[np.ndarray, float]:
    """From each row's density on the line, in opposite pairs; and the log of their integral."""
    fine = np.linspace(_LINE[0], _LINE[-1], 8 * len(_LINE))
    half = np.random.default_rng(0).random((DRAWS // 2, len(logs)))
    levels = np.stack([half, 1 - half], axis=1).reshape(DRAWS, -1)
    found, total = np.empty_like(levels), 0.0
    for index, line in enumerate(np.maximum(logs, logs.max(axis=1, keepdims=True) - 100)):
        density = PchipInterpolator(_LINE, line)(fine)
        total += special.logsumexp(density) + np.log(fine[1] - fine[0])
        upto = cumulative_trapezoid(np.exp(density - density.max()), initial=0)
        found[:, index] = np.interp(levels[:, index], upto / upto[-1], fine)
    return found, total


def _misfit(found: list, lines: np.ndarray, root: np.ndarray, sds: np.ndarray) -> float:
    """For the worst axis, the median spread of the slope that the product does not foresee."""
    z = np.array([own for _, own in found])
    pulls = np.array([point.slope + point.prior_slope for point, _ in found]) @ root
    slopes = np.gradient(np.maximum(lines, -1e6), _LINE, axis=1)
    foreseen = np.transpose([np.interp(x, _LINE, own) for x, own in zip(z.T, slopes, strict=True)])
    return float(np.max(np.median(abs(pulls - foreseen - np.median(pulls - foreseen, 0)), 0) * sds))
