"""Small designs for kernels that are put together, each with its dense covariance."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special
from scipy.spatial.distance import cdist

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl.correlations import (
    AR1,
    Areal,
    Exponential,
    Kernel,
    Known,
    Matern,
    RandomIntercepts,
)

PLANE = ["east", "north"]
N_STATIONS, N_DAYS = 12, 12
N_ROWS = N_STATIONS * N_DAYS


class Cauchy(Kernel):
    parameters = {"range": (0, np.inf), "power": (0, 2)}  # noqa: RUF012

    def correlation(self, distance, range, power):
        return 1 / (1 + (distance / range) ** power)


def pedigree(n_families):
    """Two founders, two children and a grandchild whose parents are those, by Henderson's rule."""
    parents = [None, None, (0, 1), (0, 1), (2, 3), (0, 1)]
    one = np.eye(len(parents))
    for child, own in enumerate(parents):
        if own:
            one[child, :child] = one[:child, child] = one[list(own), :child].mean(
                axis=0
            )
            one[child, child] = 1 + one[own] / 2
    ids = [f"p{j}" for j in range(n_families * len(parents))]
    return pd.DataFrame(np.kron(np.eye(n_families), one), ids, ids)


def lattice(n_rows, n_columns, name="p{}"):
    """Each region with those to its east and north. The last one is an island."""
    last = n_rows * n_columns - 1
    return {
        name.format(j): [
            name.format(k)
            for k in [j + n_columns] + [j + 1] * bool((j + 1) % n_columns)
            if k < last
        ]
        for j in range(last + 1)
    }


ADDITIVE = pedigree(N_ROWS // 6)
REGIONS = lattice(N_STATIONS, N_DAYS)
DISTRICTS = lattice(3, 4, "s{}")


@cache
def rows():
    rng = np.random.default_rng(0)
    station, day = np.divmod(np.arange(N_ROWS), N_DAYS)
    data = pd.DataFrame({"station": [f"s{j}" for j in station], "day": day})
    data[PLANE] = rng.uniform(0, 100, (N_STATIONS, 2))[station]
    data[["u", "v"]] = rng.uniform(0, 10, (N_ROWS, 2))
    data["lat"], data["lon"] = 40 + data.north / 20, data.east / 20
    data["week"] = pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * day, "D")
    return data.assign(
        person=ADDITIVE.index,
        family=np.arange(N_ROWS) // 6,
        nest=rng.integers(0, 15, N_ROWS),
        x=rng.normal(size=N_ROWS),
    )


def apart(data, columns, ranges=1):
    points = data[columns].to_numpy(float) / ranges
    return cdist(points, points)


def same(data, column):
    return 1.0 * (data[column].to_numpy()[:, None] == data[column].to_numpy())


def kilometres(data):
    lat, lon = np.radians(data[["lat", "lon"]].to_numpy().T)
    half = np.sin((lat[:, None] - lat) / 2) ** 2
    half += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(half))


def bessel(t, nu):
    own = np.where(t > 0, t, 1)
    return np.where(
        t > 0, 2 * (own / 2) ** nu * special.kv(nu, own) / special.gamma(nu), 1
    )


def turned(data, range_, ratio, angle):
    along = data.u * np.cos(angle) + data.v * np.sin(angle)
    across = data.v * np.cos(angle) - data.u * np.sin(angle)
    return apart(
        pd.DataFrame({"a": along, "b": across}), ["a", "b"], [range_, range_ * ratio]
    )


def autoregression(graph, labels, alpha):
    w = pd.DataFrame(0.0, list(graph), list(graph))
    for region, others in graph.items():
        w.loc[region, others] = w.loc[others, region] = 1
    covariance = np.linalg.inv(np.diag(w.sum().clip(1)) - alpha * w.to_numpy())
    sd = np.sqrt(covariance.diagonal())
    return (
        pd.DataFrame(covariance / np.outer(sd, sd), w.index, w.index)
        .loc[labels, labels]
        .to_numpy()
    )


def related(data):
    return ADDITIVE.loc[data.person, data.person].to_numpy()


def space_time(data, range_, rho):
    return np.exp(-apart(data, PLANE, range_)) * rho ** apart(data, ["day"])


@dataclass(frozen=True)
class Design:
    kernel: object
    truth: dict
    # The covariance without the independent part, and that part, both over the scale.
    parts: Callable
    options: dict = field(default_factory=dict)
    formula: str = "y ~ x"

    def shared_and_own(self, data, params):
        shared, own = self.parts(data, *params[list(self.truth)])
        return shared, own * np.eye(len(data))

    def covariance(self, data, params):
        return params.get("scale", 1) * sum(self.shared_and_own(data, params))

    def draw(self, seed=0):
        data = rows()
        root = np.linalg.cholesky(self.covariance(data, pd.Series(self.truth)))
        z = root @ np.random.default_rng(seed).normal(size=len(data))
        return data.assign(y=1 + data.x + z, event=1 * (data.x / 2 + z > 0))

    def model(self, data, is_binary=False, **more):
        options = {
            "terms": "sequential",
            "family": families.Gaussian(correlation=self.kernel),
        }
        formula = self.formula
        if is_binary:
            probit = sm.families.Binomial(sm.families.links.Probit())
            options = {
                "terms": "pairwise",
                "family": families.Copula(probit, self.kernel),
            }
            formula = formula.replace("y ~", "event ~")
        return CompositeLikelihoodModel.from_formula(
            formula, data, **options | self.options | more
        )

    def held(self, data, **more):
        """A fit with the correlation held at the truth, so that no boundary is in the way."""
        return self.model(data, constraints=self.truth, **more).fit()


IN_SPACE_AND_TIME = {"coords": [*PLANE, "day"]}
DESIGNS = {
    "level plus serial": Design(
        RandomIntercepts("station") + AR1(),
        {"rho[station]": 0.3, "share[AR1]": 0.6, "rho": 0.6},
        lambda d, a, b, rho: (
            same(d, "station") * (a + b * rho ** apart(d, ["day"])),
            1 - a - b,
        ),
        {"groups": "station", "coords": "day"},
    ),
    "level times serial": Design(
        RandomIntercepts("station") * AR1(),
        {"rho[station]": 0.8, "rho": 0.7},
        lambda d, a, rho: (a * same(d, "station") * rho ** apart(d, ["day"]), 1 - a),
        {"coords": "day"},
    ),
    "space by time": Design(
        Exponential(on=PLANE) * AR1(on="day"),
        {"range": 30, "rho": 0.6},
        lambda d, range_, rho: (space_time(d, range_, rho), 0),
        IN_SPACE_AND_TIME,
    ),
    "station plus space by time": Design(
        RandomIntercepts("station") + Exponential(on=PLANE) * AR1(on="day"),
        {"rho[station]": 0.3, "share[Exponential*AR1]": 0.6, "range": 40, "rho": 0.5},
        lambda d, a, b, *own: (
            a * same(d, "station") + b * space_time(d, *own),
            1 - a - b,
        ),
        IN_SPACE_AND_TIME,
    ),
    "sphere by weeks": Design(
        AR1(on="week")
        * Exponential(on=["lon", "lat"], nugget=True, metric="great-circle"),
        {"rho": 0.6, "range": 200, "nugget": 0.2},
        lambda d, rho, range_, nugget: (
            (1 - nugget) * np.exp(-kilometres(d) / range_) * rho ** apart(d, ["day"]),
            nugget,
        ),
        {"coords": ["lon", "week", "lat"]},
    ),
    "two scales": Design(
        Exponential() + Matern(nu=1.5),
        {
            "share[Exponential]": 0.4,
            "range[Exponential]": 0.5,
            "share[Matern]": 0.5,
            "range[Matern]": 2,
        },
        lambda d, a, near, b, far: (
            a * np.exp(-apart(d, ["u", "v"], near))
            + b * bessel(apart(d, ["u", "v"], far), 1.5),
            1 - a - b,
        ),
        {"coords": ["u", "v"]},
    ),
    "axes": Design(
        Exponential(nugget=True, anisotropy="axes"),
        {"range[u]": 3, "range[v]": 1, "nugget": 0.2},
        lambda d, u, v, nugget: (
            (1 - nugget) * np.exp(-apart(d, ["u", "v"], [u, v])),
            nugget,
        ),
        {"coords": ["u", "v"]},
    ),
    "rotated": Design(
        Matern(nu="estimate", anisotropy="rotated"),
        {"range": 2, "ratio": 0.3, "angle": 0.6, "nu": 0.8},
        lambda d, *own: (bessel(turned(d, *own[:3]), own[3]), 0),
        {"coords": ["u", "v"]},
    ),
    "own": Design(
        Cauchy(nugget=True),
        {"range": 1.5, "power": 1.5, "nugget": 0.2},
        lambda d, range_, power, nugget: (
            (1 - nugget) / (1 + apart(d, ["u", "v"], range_) ** power),
            nugget,
        ),
        {"coords": ["u", "v"]},
    ),
    "pedigree": Design(
        Known(ADDITIVE, "person"),
        {"rho[person]": 0.6},
        lambda d, a: (a * related(d), 1 - a),
    ),
    "families": Design(
        Known(ADDITIVE, "person"),
        {"rho[person]": 0.6},
        lambda d, a: (a * related(d), 1 - a),
        {"groups": "family"},
    ),
    "pedigree plus nest": Design(
        Known(ADDITIVE, "person") + RandomIntercepts("nest"),
        {"rho[person]": 0.4, "rho[nest]": 0.3},
        lambda d, a, b: (a * related(d) + b * same(d, "nest"), 1 - a - b),
    ),
    "pedigree plus field": Design(
        Known(ADDITIVE, "person") + Exponential(),
        {"rho[person]": 0.4, "share[Exponential]": 0.4, "range": 2},
        lambda d, a, b, range_: (
            a * related(d) + b * np.exp(-apart(d, ["u", "v"], range_)),
            1 - a - b,
        ),
        {"coords": ["u", "v"]},
    ),
    "regions": Design(
        Areal(REGIONS, "person"),
        {"alpha[person]": 0.9},
        lambda d, alpha: (autoregression(REGIONS, d.person, alpha), 0),
    ),
    "regions by time": Design(
        Areal(DISTRICTS, "station", nugget=True) * AR1(),
        {"alpha[station]": 0.8, "nugget": 0.2, "rho": 0.6},
        lambda d, alpha, nugget, rho: (
            (1 - nugget)
            * autoregression(DISTRICTS, d.station, alpha)
            * rho ** apart(d, ["day"]),
            nugget,
        ),
        {"coords": "day"},
    ),
}
# Their standard deviations are no multiples of the scale's root, so that is held at one.
WITH_EFFECTS = {
    "slope and serial": Design(
        AR1(),
        {
            "scale": 1,
            "sd[station:Intercept]": 0.7,
            "sd[station:x]": 0.5,
            "corr[station:Intercept,x]": 0.3,
            "rho": 0.5,
        },
        lambda d, _, a, b, r, rho: (
            same(d, "station")
            * (
                rho ** apart(d, ["day"])
                + a**2
                + b**2 * np.outer(d.x, d.x)
                + r * a * b * np.add.outer(d.x.to_numpy(), d.x.to_numpy())
            ),
            0,
        ),
        {"coords": "day"},
        "y ~ x + (1 + x | station)",
    ),
    "animal model": Design(
        Known(ADDITIVE, "person"),
        {"scale": 1, "sd[nest:Intercept]": 0.7, "rho[person]": 0.5},
        lambda d, _, sd, a: (sd**2 * same(d, "nest") + a * related(d), 1 - a),
        formula="y ~ x + (1 | nest)",
    ),
    "observers of a field": Design(
        Exponential(nugget=True),
        {"scale": 1, "sd[nest:Intercept]": 0.7, "range": 2, "nugget": 0.2},
        lambda d, _, sd, range_, nugget: (
            sd**2 * same(d, "nest")
            + (1 - nugget) * np.exp(-apart(d, ["u", "v"], range_)),
            nugget,
        ),
        {"coords": ["u", "v"]},
        "y ~ x + (1 | nest)",
    ),
}
EVERY_DESIGN = DESIGNS | WITH_EFFECTS
