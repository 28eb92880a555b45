"""Models of real data for which R-INLA, sdmTMB or TMB have published answers."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.sparse as sp
from numpyro.distributions import constraints

import jaxgmrf as jg
from jaxgmrf.numpyro import pc_range, pc_sigma
from jaxgmrf.operators.convert import to_scipy

VAGUE = dist.Normal(0, 1000**0.5)


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None)


def mesh_in(folder):
    vertices, cells = table(folder / "vertices.csv"), table(folder / "triangles.csv")
    return jg.Mesh(np.c_[vertices["x"], vertices["y"]], np.array(cells.tolist()) - 1)


def spdetoy(data):
    mesh, rows = mesh_in(data / "spdetoy"), table(data / "spdetoy" / "data.csv")
    A, ones = mesh.projector(np.c_[rows["s1"], rows["s2"]]), np.ones(len(rows))

    def build(p):
        field = jg.matern(mesh, p["range"], p["sigma"])
        return jg.LinearGaussian(field, A, p["noise"], ones, coefficient_prior=VAGUE)

    priors = {"range": pc_range(0.3, 0.5), "sigma": pc_sigma(1, 0.5), "noise": pc_sigma(1, 0.5)}
    return build, rows["y"], priors


def gorillas(data, case):
    """The integral is a zero count at each vertex, and a nest a count with next to no exposure."""
    mesh, nests = mesh_in(data / "gorillas"), table(data / "gorillas" / "nests.csv")
    weights = table(data / "gorillas" / "vertices.csv")["weight"]
    inside = np.flatnonzero(weights)
    at_nests = to_scipy(mesh.projector(np.c_[nests["x"], nests["y"]]), "A")
    groups = [(nests["group"] == name, sign) for name, sign in (("major", 0.5), ("minor", -0.5))]
    blocks, signs, y, exposure = [], [], [], []
    for chosen, sign in groups if case == "B" else [(np.ones(len(nests), bool), 0.0)]:
        blocks += [sp.eye_array(mesh.size, format="csr")[inside], at_nests[chosen]]
        y += [0] * len(inside) + [1] * chosen.sum()
        exposure += [*weights[inside], *[1e-9] * chosen.sum()]
        signs += [sign] * (len(y) - len(signs))
    A = jg.as_operator(sp.vstack(blocks))
    contrast = jg.as_operator(sp.diags_array(signs) @ sp.vstack(blocks)) if case == "B" else None
    options = {"covariates": np.ones(len(y)), "coefficient_prior": VAGUE}

    def build(p):
        fields = {name: jg.matern(mesh, *own) for name, own in p.items()}
        parts = (fields["u"], A) if case == "A" else (fields, {"u": A, "v": contrast})
        return jg.LatentGaussian(*parts, jg.poisson(np.array(exposure)), **options)

    if case == "A":
        return build, np.array(y), {"u": (pc_range(5, 0.01), pc_sigma(0.1, 0.01))}
    return build, np.array(y), dict.fromkeys("uv", (pc_range(0.1, 0.01), pc_sigma(1, 0.01)))


def pcod(data, case):
    mesh, tows = mesh_in(data / "pcod"), table(data / "pcod" / "pcod_2011.csv")
    A, years, z = mesh.projector(np.c_[tows["X"], tows["Y"]]), tows["year"], tows["depth_scaled"]
    t, each = (years - years.mean()) / years.std(ddof=1), years[:, None] == np.unique(years)
    X = {"A": np.c_[z**0, z, z**2], "B": each, "C": np.c_[t**0, t]}[case]
    designs = {
        "space": A,
        "years": jg.row_kron(jg.indicators(years), A),
        "slope": jg.diagonal(t) @ A,
    }
    names = list(designs)[: 1 + "ABC".index(case)]

    def build(p):
        fields = {name: jg.matern(mesh, p["range"], p[name]) for name in names}
        if "years" in fields:
            fields["years"] = jg.separable(jg.iid(4), fields["years"])
        likelihood = jg.tweedie(p["power"], p["dispersion"])
        return jg.LatentGaussian(fields, {name: designs[name] for name in names}, likelihood, X)

    init = {"range": 40.0, "power": 1.5, "dispersion": 5.0, **dict.fromkeys(names, 1.0)}
    bounds = dict.fromkeys(init, constraints.positive) | {"power": constraints.interval(1, 2)}
    return build, tows["density"], init, bounds


def leukaemia(data):
    mesh, rows = mesh_in(data / "leukaemia"), table(data / "leukaemia" / "patients.csv")
    A = jg.indicators(rows["vertex"] - 1, mesh.size)
    X = np.column_stack(
        [np.ones(len(rows)), *(rows[name] for name in ("sex", "age", "wbc", "tpi"))]
    )

    def build(p):
        field = jg.matern(mesh, p["range"], p["sigma"])
        return jg.LatentGaussian(field, A, jg.weibull(p["shape"], censored=rows["cens"] == 0), X)

    return build, rows["time"], {"range": 0.5, "sigma": 1.0, "shape": 1.0}, constraints.positive


def bym2(data, place):
    if place == "scotland":
        rows, edges = (
            table(data / "scotland_lip" / "scotland.csv"),
            "scotland_lip/scotland_edges.csv",
        )
        y, exposure, X, scale = rows["y"], rows["E"], np.c_[np.ones(56), rows["aff"] / 10], 5.0
    else:
        rows, edges = table(data / "nyc_tracts" / "tracts.csv"), "nyc_tracts/edges.csv"
        y, exposure, scale = rows["events_2001"], np.maximum(rows["pop_2001"], 10), 1.0
        X = np.ones(len(y))
    graph, options = jg.read_graph(data / edges), {"offset": jnp.log(exposure)}

    def build(p):
        field, prior = jg.bym2(graph, p["rho"], p["sigma"]), dist.Normal(0, scale)
        return jg.LatentGaussian(field, None, jg.poisson(), X, coefficient_prior=prior, **options)

    return build, y, {"rho": dist.Beta(0.5, 0.5), "sigma": dist.HalfNormal(scale)}
