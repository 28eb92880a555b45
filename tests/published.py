"""Models of real data for which R-INLA, sdmTMB or TMB have published answers."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy.sparse as sp
from numpyro.distributions import constraints
from scipy.spatial import Delaunay

import jaxgmrf as jg
from jaxgmrf.numpyro import pc_range, pc_sigma
from jaxgmrf.operators.entries import to_scipy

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


def archipelago(data):
    """The mesh, its land, and a function from the choice of model to what `fit` takes."""
    points, sites = (table(data / "archipelago" / name) for name in ("water.csv.gz", "larvae.csv"))
    rings = (points[points["ring"] == number] for number in np.unique(points["ring"]))
    rings = sorted(rings, key=lambda ring: ring["hole"][0])
    sea, *islands = (np.c_[ring["x"], ring["y"]] for ring in rings)
    mesh = jg.Mesh.from_polygon(sea, 0.4, islands, buffer=4.6)
    land, count = ~mesh.inside(sea, islands), len(sites)
    designs = {"u": mesh.projector(np.c_[sites["locx"], sites["locy"]]), "e": None}
    names = sites.dtype.names
    names = names[names.index("dptLUKE") : names.index("temjul15") + 1]
    priors = {"range": pc_range(6, 0.5), "sigma": pc_sigma(3, 0.01), "sd": pc_sigma(3, 0.01)}

    def problem(barrier, covariates):
        X = np.column_stack([np.ones(count), *(sites[name] for name in names * covariates)])

        def build(p):
            u = jg.matern(mesh, p["range"], p["sigma"], barrier=land if barrier else None)
            fields, counts = {"u": u, "e": jg.iid(count, p["sd"])}, jg.poisson(sites["exposure"])
            return jg.LatentGaussian(fields, designs, counts, X, coefficient_prior=VAGUE)

        return build, sites["smelt"], {"range": 6.0, "sigma": 1.0, "sd": 1.0}, priors

    return mesh, problem


def piemonte(data, model, spacing=50.0, margin=150.0, end_weight=1.0, at_stations=True):
    """The models 102 and 121. The published fits halve the weight of the first and last day."""
    rows, border = (pd.read_csv(data / "piemonte" / f"{x}.csv.gz") for x in ("pm10", "border"))
    rows = rows[rows["split"] == "train"]
    stations = rows[["UTMX", "UTMY"]] if at_stations else None  # as in the published mesh
    mesh = jg.Mesh.from_polygon(border, spacing, buffer=margin, points=stations)
    places = mesh.projector(rows[["UTMX", "UTMY"]])
    A = jg.row_kron(jg.indicators(rows["day"] - 1, 182), places)
    X = np.column_stack([rows[name] for name in ("A", "WS", "TEMP", "HMIX", "PREC", "EMI")])
    X = np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)]
    ends = np.isin(np.arange(182), (0, 181))
    steps = sp.diags_array([-1.0, 1.0], offsets=(0, 1), shape=(181, 182))
    stiffness, weights = jg.as_operator(steps.T @ steps), np.kron(1 - ends / 2, mesh.mass)

    def build(p):
        if model == 121:
            Q = jg.diffusion(182, mesh, p["range"], p["time_range"], p["sigma"]).precision
            field = jg.GMRF(dataclasses.replace(Q, ends=end_weight * Q.ends))
        else:
            t = p["time_range"] / 2
            time = jg.diagonal((1 - ends / 2) / t + end_weight * ends) + t * stiffness
            field = jg.separable(jg.GMRF(time / 2), jg.matern(mesh, p["range"], p["sigma"]))
        options = {"coefficient_prior": VAGUE, "method": "cholesky"}
        return jg.LinearGaussian(field.constrain(weights), A, p["noise"], X, **options)

    priors = {"range": pc_range(150, 0.05), "sigma": pc_sigma(5, 0.05), "noise": pc_sigma(1, 0.05)}
    priors["time_range"] = pc_range(10, 0.05, ndim=1)
    init = {"range": 200.0, "time_range": 50.0, "sigma": 1.0, "noise": 0.3}
    return build, np.log(rows["PM10"]), init, priors


def log_modes(build, y, init, priors):
    """Those of the log parameters' posterior, as R-INLA reports them."""

    def log_prior(p):
        return sum(priors[name].log_prob(p[name]) + jnp.log(p[name]) for name in p)

    options = {"constraints": constraints.positive, "log_prior": log_prior, "progress": False}
    fit = jg.fit(build, y, init, **options)
    return {name: float(np.log(value)) for name, value in fit.params.items()}


#: ln range, ln sigma and ln precision, with or without the barrier and the covariates.
ARCHIPELAGO = {
    (False, False): (2.505, 1.198, -0.573),
    (False, True): (1.143, 0.307, -0.618),
    (True, False): (2.340, 0.787, -0.469),
    (True, True): (1.323, -0.009, -0.577),
}
#: ln precision, ln range, ln time range and ln sigma.
PIEMONTE = {102: (3.419, 5.634, 3.887, 0.121), 121: (3.593, 7.290, 10.980, 2.154)}


def mesh_on(points, cutoff):
    """As fmesher's: the points, thinned, within a ring."""
    kept = points[:1]
    for point in points:
        if np.linalg.norm(kept - point, axis=1).min() > cutoff:
            kept = np.vstack([kept, point])
    turns = np.column_stack([np.cos(angles := np.arange(16) * np.pi / 8), np.sin(angles)])
    ring = points[np.argmax(points @ turns.T, axis=0)] + 2.5 * cutoff * turns
    return jg.Mesh(vertices := np.vstack([kept, ring]), Delaunay(vertices).simplices)


def delta_model(data, family):
    """sdmTMB's model B of Pacific cod, or a Tweedie with the terms of one part."""
    tows = pd.read_csv(data / "pcod_index" / "tows.csv")
    context = {"mesh": mesh_on(tows[["X", "Y"]].to_numpy(), 15)}
    terms = "smooth(depth) + matern(X, Y, domain=mesh, name='w{0}')"
    terms += " + iid(year):matern(X, Y, domain=mesh, name='e{0}')"
    texts, ties = {"mean": "density ~ " + terms.format("")}, {"e.range": "w.range"}
    if family != "tweedie":
        texts["zero"], ties["e0.range"] = "~ " + terms.format(0), "w0.range"
    return jg.formula(texts, tows, family, priors=ties, context=context)


def ovenbird_model(data, with_field):
    """spOccupancy's model A; or B, with a Matérn field and penalised-complexity priors."""
    sites, visits = (pd.read_csv(data / "ovenbird" / f"{x}.csv") for x in ("sites", "visits"))
    for table, name in ((sites, "elevation"), (visits, "day"), (visits, "tod")):
        table[name] = (table[name] - table[name].mean()) / table[name].std()
    grid = jg.Grid.around(sites[["x", "y"]], spacing=200, padding=6)
    texts = {
        "occupancy": "OVEN ~ elevation + I(elevation**2)",
        "detection": "~ day + tod + I(day**2)",
    }
    texts["occupancy"] += " + matern(x, y, domain=grid, name='w')" * with_field
    options = {"site": "site", "coefficient_prior": dist.Normal(0, 2.72**0.5)}
    options["priors"] = (
        {"w.range": pc_range(400, 0.05), "w.sigma": pc_sigma(4, 0.05)} if with_field else {}
    )
    return jg.formula(texts, visits.merge(sites), "occupancy", context={"grid": grid}, **options)


def bering_model(data, cutoff):
    """tinyVAST's joint model of biomass and condition."""
    tows, fish = (pd.read_csv(data / "bering" / f"{x}.csv.gz") for x in ("tows", "fish"))
    context = {"mesh": mesh_on(pd.concat([tows, fish])[["lon", "lat"]].to_numpy(), cutoff)}

    def fields(letter):
        field = "matern(lon, lat, domain=mesh, name='{}')"
        return f"{field.format('w' + letter)} + iid(year):{field.format('e' + letter)}"

    biomass = jg.formula(f"biomass ~ 0 + C(year) + {fields('B')}", tows, "tweedie", context=context)
    text = f"log(weight) ~ 0 + C(year) + log(length / 10) + {fields('B')} + {fields('C')}"
    ties = {f"{name}.range": "wB.range" for name in ("eB", "wC", "eC")}
    return jg.joint(biomass, fish=jg.formula(text, fish, context=context), priors=ties)
