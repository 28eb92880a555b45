import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxgmrf as jg
from tests import reference as ref

BOX = np.array([[0, 0], [48, 0], [48, 40], [0, 40]]) - 0.5
#: One cell thick, from the southern edge to beyond the middle.
WALL = np.array([[35.5, -0.5], [36.5, -0.5], [36.5, 30.5], [35.5, 30.5]])


def covariance(field, domain, source, targets):
    column = jg.solve(field.precision, domain.projector([source]).T @ np.ones(1)).value
    return np.asarray(domain.projector(targets) @ column)


@pytest.mark.parametrize(
    "domain",
    [
        jg.Grid((6, 5), (1.0, 1.5)),
        jg.Grid((3, 4, 3), boundary="periodic"),
        jg.Mesh.around([[0, 0], [3, 2]], 1.0, buffer=1.0),
        jg.Mesh.sphere(2, 2.0),
    ],
    ids=repr,
)
def test_the_precision(domain):
    land = np.random.default_rng(0).random(len(getattr(domain, "cells", range(domain.size)))) < 0.3
    found = ref.dense(jg.matern(domain, 4.0, 1.5, barrier=land).precision)
    assert ref.relative_error(found, ref.barrier_precision(domain, 4.0, 1.5, land)) < 1e-12
    for options in ({}, {"anisotropy": np.arange(1.0, 4)[: 2 + ("sphere" in repr(domain))]}):
        if domain.ndim == 2:
            plain, open_sea = (
                jg.matern(domain, 4.0, 1.5, barrier=x, **options) for x in (None, 0 * land)
            )
            assert (
                ref.relative_error(*map(ref.dense, (open_sea.precision, plain.precision))) < 1e-12
            )


@pytest.mark.parametrize("kind", ["grid", "mesh"])
@pytest.mark.slow
def test_open_water_is_matern_and_a_thin_wall_parts_it(kind):
    domain = jg.Grid((48, 40)) if kind == "grid" else jg.Mesh.from_polygon(BOX, 1.0, [WALL], 2.0)
    plain = jg.matern(domain, 12.0, 1.5)
    field = jg.matern(domain, 12.0, 1.5, barrier=domain.inside(WALL))
    x = 8**0.5 * np.array([1e-9, 6, 12]) / 12
    found = covariance(field, domain, [16, 20], [[16, 20], [22, 20], [28, 20]])
    assert_allclose(found, 1.5**2 * x * special.k1(x), rtol=0.1)
    through, freely = (
        covariance(f, domain, [34, 14], [[34, 14], [38, 14]]) for f in (field, plain)
    )
    assert through[1] / through[0] < 0.4 * freely[1] / freely[0]


def test_an_image_of_land_runs_on_through_the_padding():
    grid, land = jg.Grid((4, 3), padding=2), np.arange(12).reshape(4, 3) < 3
    whole = (grid.points[:, 0] <= 0).reshape(grid.shape)
    first, second = (jg.matern(grid, 3.0, 1.0, barrier=x).precision for x in (land, whole))
    assert_allclose(ref.dense(first), ref.dense(second))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"barrier": np.zeros(7, bool)}, "each of the 12 nodes"),
        ({"barrier": np.full(12, 0.5)}, "True or False"),
        ({"barrier": np.ones(12, bool)}, "marks the land"),
        ({"alpha": 3}, "alpha=2"),
        ({"domain": jg.Mesh.sphere(1)}, "each of the 20 cells"),
    ],
)
def test_bad_barriers_are_named(changes, message):
    arguments = {"domain": jg.Grid((4, 3)), "range": 3.0, "sigma": 1.0, "barrier": np.zeros(12)}
    with pytest.raises(ValueError, match=message):
        jg.matern(**arguments | changes)
