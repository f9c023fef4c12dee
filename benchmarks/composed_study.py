"""Kernels that are put together: coverage, efficiency, neighbours, speed and a real map.

python benchmarks/composed_study.py PART [--samples N] [--seed S] [--file PATH]

`regions` takes a map in the GAL format, such as libpysal's sids2.gal of North Carolina.
`satellite` takes the land temperatures of Heaton and others (2019), with the columns lon,
lat, temperature and is_test. `speed` needs PyPI's gpboost.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from effects_study import quietly
from joblib import Parallel, delayed
from scipy import optimize, sparse, special, stats
from scipy.spatial.distance import cdist
from statsmodels.tools.numdiff import approx_hess

from statsmodels_cl import CompositeLikelihoodModel, families
from statsmodels_cl._specification import metric, specification
from statsmodels_cl.correlations import AR1, Areal, Exponential, Known, Matern
from statsmodels_cl.exceptions import EstimationError

SEED = 3531  # of the published study; the code was developed on other seeds
PLANE = ["east", "north"]
AXES = [*PLANE, "day"]
SEPARABLE = Exponential(on=PLANE, nugget=True) * AR1(on="day")
PROBIT = sm.families.Binomial(sm.families.links.Probit())
from_formula = CompositeLikelihoodModel.from_formula


def normal_model(formula: str, data: pd.DataFrame, kernel, **options):
    family = families.Gaussian(correlation=kernel)
    return from_formula(formula, data, family=family, terms="sequential", **options)


def covers(limits: pd.DataFrame, truth: pd.Series, label: str) -> dict:
    """An estimate on a boundary has no interval, and counts as a miss."""
    lower, upper = limits.loc[truth.index].to_numpy().T
    hits = (lower <= truth) & (truth <= upper)
    return {(f"{label} covers", name): hit for name, hit in hits.items()}


def errors(estimates: pd.Series, truth: pd.Series, label: str) -> dict:
    return {
        (f"{label} rmse", name): estimates[name] - own for name, own in truth.items()
    }


def nuclear_families(rng: np.random.Generator, count: int, share: float):
    """Two parents with one to five children. Return the people, their matrix and a trait."""
    sizes = rng.integers(3, 8, count)
    family = np.repeat(np.arange(count), sizes)
    place = np.arange(len(family)) - (sizes.cumsum() - sizes)[family]
    parents = rng.normal(size=(count, 2))[family]
    of_children = parents.mean(axis=1) + rng.normal(size=len(family)) / np.sqrt(2)
    genes = np.where(
        place < 2, parents[np.arange(len(family)), place.clip(max=1)], of_children
    )
    blocks = {size: 0.5 + np.eye(size) / 2 for size in range(3, 8)}
    for block in blocks.values():
        block[0, 1] = block[1, 0] = 0
    people = pd.DataFrame({"family": family, "place": place, "id": range(len(family))})
    people["own"] = rng.normal(size=len(family))
    people["shared"] = rng.integers(0, 2, count)[family]
    trait = np.sqrt(share) * genes + np.sqrt(1 - share) * rng.normal(size=len(family))
    return people, sparse.block_diag([blocks[size] for size in sizes]), trait


def family_mle(people: pd.DataFrame, start: pd.Series) -> pd.Series:
    """The probit's full likelihood. Given both parents' genes, the members are independent."""
    nodes, weights = special.roots_hermitenorm(14)
    mother, father = (own.ravel() for own in np.meshgrid(nodes, nodes))
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    role = people.place.clip(upper=2).to_numpy()
    genes = np.array([mother, father, (mother + father) / 2])[role]
    x = np.c_[np.ones(len(people)), people.own, people.shared]
    sign = 2 * people.y.to_numpy()[:, None] - 1
    family = people.family.to_numpy()
    known = np.where(role < 2, 1, 0.5)[:, None]

    def loss(params: np.ndarray) -> tuple[float, np.ndarray]:
        share = params[3]
        variance = 1 - known * share
        z = (
            sign
            * ((x @ params[:3])[:, None] + np.sqrt(share) * genes)
            / np.sqrt(variance)
        )
        logs = special.log_ndtr(z)
        joint = np.exp(np.add.reduceat(logs, np.flatnonzero(role == 0))) * weights
        total = joint.sum(axis=1, keepdims=True)
        slopes = (
            (joint / total)[family] * np.exp(-(z**2) / 2 - logs) / np.sqrt(2 * np.pi)
        )
        by_mean = slopes * sign / np.sqrt(variance)
        by_share = by_mean * genes / (2 * np.sqrt(share)) + slopes * z * known / (
            2 * variance
        )
        return -np.log(total).sum(), -np.r_[by_mean.sum(axis=1) @ x, by_share.sum()]

    bounds = [(None, None)] * 3 + [(1e-4, 0.97)]
    found = optimize.minimize(
        loss, start.clip(upper=0.9), jac=True, bounds=bounds, tol=1e-11
    )
    return pd.Series(found.x, start.index)


def kinship(rng: np.random.Generator, intercept: float, share: float) -> dict:
    truth = pd.Series(
        {"Intercept": intercept, "own": 0.4, "shared": 0.4, "rho[id]": share}
    )
    people, matrix, trait = nuclear_families(rng, 400, share)
    people["y"] = 1 * (intercept + 0.4 * (people.own + people.shared) + trait > 0)
    family = families.Copula(PROBIT, Known(matrix, "id", labels=people.id))
    options = {"family": family, "terms": "marginal+pairwise", "groups": "family"}
    model = from_formula("y ~ own + shared", people, **options)
    equal = chosen = model.fit()
    if equal.bse.notna().all():  # a heritability on its boundary cannot be a target
        chosen = model.select(target=list(truth.index), weighting="real", rng=0)
    return (
        errors(family_mle(people, chosen.params), truth, "MLE")
        | errors(chosen.params, truth, "real weights")
        | errors(equal.params, truth, "equal weights")
        | covers(chosen.conf_int(), truth, "real weights")
    )


def stations(
    rng: np.random.Generator, count: int, days: int, range_: float, rho: float
):
    """Stations in a square of 100 km, of whose variance a fifth is a nugget."""
    sites = rng.uniform(0, 100, (count, 2))
    root = np.linalg.cholesky(np.exp(-cdist(sites, sites) / range_))
    field = rng.normal(size=(days, count)) @ root.T
    for day in range(1, days):
        field[day] = rho * field[day - 1] + np.sqrt(1 - rho**2) * field[day]
    data = pd.DataFrame(np.tile(sites, (days, 1)), columns=PLANE)
    data["day"] = np.repeat(np.arange(days), count)
    data["x"] = rng.normal(size=len(data))
    data["height"] = np.tile(rng.normal(size=count), days)
    noise = np.sqrt(0.8) * field.ravel() + np.sqrt(0.2) * rng.normal(size=len(data))
    return data.assign(y=1 + 0.5 * data.x + 0.5 * data.height + noise)


def separable_mle(data: pd.DataFrame, start: pd.Series) -> pd.DataFrame:
    """Return Wald's limits from the full likelihood, whose matrix is a Kronecker product."""
    sites, days = data[data.day == 0][PLANE], data.day.unique()[:, None]
    x = np.c_[np.ones(len(data)), data.x, data.height]

    def natural(own: np.ndarray) -> np.ndarray:
        return np.r_[own[:3], np.exp(own[3:5]), special.expit(own[5]), np.tanh(own[6])]

    def loss(own: np.ndarray) -> float:
        scale, range_, nugget, rho = natural(own)[3:]
        in_space, by_site = np.linalg.eigh(np.exp(-cdist(sites, sites) / range_))
        in_time, by_day = np.linalg.eigh(rho ** cdist(days, days))
        variances = scale * ((1 - nugget) * np.outer(in_time, in_space) + nugget)
        residuals = (data.y.to_numpy() - x @ own[:3]).reshape(variances.shape)
        return (
            (by_day.T @ residuals @ by_site) ** 2 / variances + np.log(variances)
        ).sum() / 2

    values = start.to_numpy()
    first = np.r_[
        values[:3], np.log(values[3:5]), special.logit(values[5]), np.arctanh(values[6])
    ]
    found = optimize.minimize(loss, first).x
    spread = 1.959964 * np.sqrt(np.linalg.inv(approx_hess(found, loss)).diagonal())
    return pd.DataFrame(
        np.c_[natural(found - spread), natural(found + spread)], start.index
    )


def space_time(rng: np.random.Generator) -> dict:
    truth = {"Intercept": 1, "x": 0.5, "height": 0.5, "scale": 1}
    truth = pd.Series(truth | {"range": 25, "nugget": 0.2, "rho": 0.6})
    data = stations(rng, 20, 40, 25, 0.6)
    model = normal_model("y ~ x + height", data, SEPARABLE, coords=AXES, neighbors=20)
    found = covers(model.fit().conf_int(), truth, "20 neighbours")
    return found | covers(separable_mle(data, truth), truth, "MLE")


def read_map(path: Path) -> dict[str, list[str]]:
    lines = path.read_text().splitlines()[1:]
    return {
        head.split()[0]: rest.split() for head, rest in zip(lines[::2], lines[1::2])
    }


def autoregression_root(w: np.ndarray, alpha: float) -> np.ndarray:
    covariance = np.linalg.inv(np.diag(w.sum(axis=1)) - alpha * w)
    sd = np.sqrt(covariance.diagonal())
    return np.linalg.cholesky(covariance / np.outer(sd, sd))


def map_mle(
    rng: np.random.Generator, data: pd.DataFrame, w: np.ndarray, start: pd.Series
):
    """Return Wald's limits from the full likelihood, by the GHK simulator with 100 draws."""
    uniforms = rng.random((len(data), 100))

    def loss(params: np.ndarray) -> float:
        mean = data.expected.to_numpy() * np.exp(
            params[0] + params[1] * data.x.to_numpy()
        )
        limits = special.ndtri(stats.poisson.cdf(data.y.to_numpy() - [[1], [0]], mean))
        root = autoregression_root(w, np.tanh(params[2]))
        drawn, logs = np.zeros(uniforms.shape), 0
        for j, own in enumerate(root):
            low, high = special.ndtr((limits[:, [j]] - own[:j] @ drawn[:j]) / own[j])
            logs += np.log((high - low).clip(1e-300))
            drawn[j] = special.ndtri(low + uniforms[j] * (high - low)).clip(-8, 8)
        return -special.logsumexp(logs)

    first = np.r_[start.iloc[:2], np.arctanh(start.iloc[2].clip(-0.9, 0.95))]
    found = optimize.minimize(loss, first, tol=1e-2).x
    spread = 1.959964 * np.sqrt(
        np.linalg.inv(approx_hess(found, loss, 1e-3)).diagonal()
    )
    limits = np.c_[found - spread, found + spread]
    limits[2] = np.tanh(limits[2])
    return pd.DataFrame(limits, start.index)


def regions(rng: np.random.Generator, path: Path, alpha: float, years: int) -> dict:
    """Counts whose expectations run from 2 to 40. In several years they are AR(1) too."""
    borders = read_map(path)
    w = np.array(
        [[other in own for other in borders] for own in borders.values()], float
    )
    root = autoregression_root(w, alpha)
    serial = np.linalg.cholesky(0.5 ** cdist(*[np.arange(years)[:, None]] * 2))
    z = (serial @ rng.normal(size=(years, len(w))) @ root.T).ravel()
    data = pd.DataFrame(
        {"region": [*borders] * years, "year": np.repeat(range(years), len(w))}
    )
    data["expected"] = np.tile(
        np.exp(rng.uniform(np.log(2), np.log(40), len(w))), years
    )
    data["x"] = np.tile(
        (root @ rng.normal(size=len(w)) + rng.normal(size=len(w))) / 2, years
    )
    data["y"] = stats.poisson(data.expected * np.exp(0.3 * data.x)).ppf(special.ndtr(z))
    truth = pd.Series({"Intercept": 0, "x": 0.3, "alpha[region]": alpha})
    kernel, options = Areal(borders, "region"), {"max_distance": 1}
    if years > 1:
        truth["rho"] = 0.5
        kernel, options = kernel * AR1(), {"coords": "year", "neighbors": 6}
    options |= {
        "family": families.Copula(sm.families.Poisson(), kernel),
        "terms": "pairwise",
    }
    fit = from_formula("y ~ x", data, exposure="expected", **options).fit()
    found = covers(fit.conf_int(), truth, "pairs")
    return (
        found
        if years > 1
        else found | covers(map_mle(rng, data, w, fit.params), truth, "MLE")
    )


def neighbours(rng: np.random.Generator, range_: float, rho: float) -> dict:
    """How far 20 neighbours fall short of the full log-likelihood, at the truth."""
    data = stations(rng, 30, 30, range_, rho)
    at = [1, 0.5, 0.5, 1, range_, 0.2, rho]
    build = partial(normal_model, "y ~ x + height", data, SEPARABLE, coords=AXES)
    exact = build().loglike(at)
    rules = {
        "the model's metric": (metric, "_ROUNDS", metric._ROUNDS),
        "without a least share": (metric, "_LEAST_SHARE", 0),
        "without a rough fit": (metric, "_ROUNDS", 0),
        "kilometres and days": (specification, "with_metric", lambda own, *_: own),
    }
    found = {}
    for label, (module, name, value) in rules.items():
        usual = getattr(module, name)
        setattr(module, name, value)
        found["shortfall", label] = exact - build(neighbors=20).loglike(at)
        family = families.Gaussian(correlation=SEPARABLE)
        options = {
            "family": family,
            "terms": "pairwise",
            "neighbors": 4,
            "coords": AXES,
        }
        try:
            from_formula("y ~ x + height", data, **options).fit()
            found["4 pairs can be fitted", label] = True
        except EstimationError:
            found["4 pairs can be fitted", label] = False
        setattr(module, name, usual)
    return found


def simulations(part: str, path: Path) -> dict[str, Callable]:
    return {
        "kinship": {
            "a third affected, heritability 0.5": partial(
                kinship, intercept=-0.7, share=0.5
            ),
            "a tenth affected, heritability 0.7": partial(
                kinship, intercept=-1.6, share=0.7
            ),
        },
        "space-time": {"20 stations by 40 days": space_time},
        "regions": {
            "one year": partial(regions, path=path, alpha=0.8, years=1),
            "five years": partial(regions, path=path, alpha=0.8, years=5),
        },
        "neighbours": {
            f"range {range_}, rho {rho}": partial(neighbours, range_=range_, rho=rho)
            for range_, rho in [(25, 0.6), (10, 0.98), (200, 0.3)]
        },
    }[part]


def run(part: str, samples: int, seed: int, path: Path) -> None:
    for name, study in simulations(part, path).items():
        seeds = np.random.SeedSequence([seed, *name.encode()]).spawn(samples)
        outcomes = Parallel(-1)(delayed(quietly)(study, each) for each in seeds)
        found = pd.DataFrame([own for own in outcomes if own]).astype(float)
        found.columns = pd.MultiIndex.from_tuples(found.columns)
        table = found.mean().unstack(0)
        for column in table.filter(like="rmse"):
            table[column] = (found[column] ** 2).mean() ** 0.5
            efficiency = (found["MLE rmse"] ** 2).mean() / table[column] ** 2
            table[column.replace("rmse", "efficiency")] = efficiency
        print(
            f"{name} | refused {samples - len(found)}\n{table.T.round(3).to_string()}",
            flush=True,
        )


def _gpboost(data: pd.DataFrame) -> float:
    import gpboost

    options = {
        "cov_function": "exponential_ard",
        "gp_approx": "vecchia",
        "num_neighbors": 30,
    }
    model = gpboost.GPModel(gp_coords=data[AXES].to_numpy(float), **options)
    model.fit(data.y.to_numpy(), np.c_[np.ones(len(data)), data.x, data.height])
    return -model.get_current_neg_log_likelihood()


def _job(name: str, size: int, seed: int) -> tuple[float, float, float]:
    """Return its seconds, the gigabytes of its whole process, and its log-likelihood."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    if "kinship" in name:
        data, matrix, trait = nuclear_families(rng, size // 5, 0.5)
        data["y"] = 1 * (trait + data.own > 0) if "binary" in name else trait + data.own
    else:
        data = stations(rng, 200, size, 30, 0.7)
    start = time.perf_counter()
    if name == "gpboost, axes":
        llf = _gpboost(data)
    elif name == "binary kinship":
        family = families.Copula(PROBIT, Known(matrix, "id", labels=data.id))
        llf = from_formula("y ~ own", data, family=family, terms="pairwise").fit().llf
    elif name == "normal kinship":
        llf = (
            normal_model("y ~ own", data, Known(matrix, "id", labels=data.id)).fit().llf
        )
    else:
        kernel = (
            SEPARABLE
            if name == "product"
            else Exponential(nugget=True, anisotropy="axes")
        )
        llf = (
            normal_model("y ~ x + height", data, kernel, coords=AXES, neighbors=30)
            .fit()
            .llf
        )
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return time.perf_counter() - start, gigabytes, llf


def speed(seed: int, patience: float = 240) -> None:
    jobs = [("normal kinship", 50_000), ("binary kinship", 50_000), ("product", 1000)]
    jobs += [(name, days) for days in (100, 1000) for name in ("axes", "gpboost, axes")]
    for name, size in jobs:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                seconds, gigabytes, llf = pool.apply_async(
                    _job, (name, size, seed)
                ).get(patience)
                outcome = (
                    f"{seconds:.1f} s | {gigabytes:.2f} GB | log-likelihood {llf:.1f}"
                )
            except multiprocessing.TimeoutError:
                outcome = f"stopped after {patience:.0f} s"
        print(f"{name} | {size} | {outcome}", flush=True)


def _scores(observed: pd.Series, mean: pd.Series, sd: pd.Series) -> pd.Series:
    z = (observed - mean) / sd
    crps = sd * (z * special.erf(z / np.sqrt(2)) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return pd.Series(
        {
            "mae": (z * sd).abs().mean(),
            "rmse": ((z * sd) ** 2).mean() ** 0.5,
            "crps": crps.mean(),
            "coverage": (z.abs() < 1.959964).mean(),
        }
    )


def satellite(path: Path) -> None:
    """Choose by the CRPS in gaps among the training rows, and then score the test rows once.

    The gaps are the real clouds, mirrored in two ways, so they have the real shapes and sizes.
    """
    warnings.simplefilter("ignore")
    data = pd.read_csv(path)
    data["north"] = 111.2 * (data.lat - data.lat.mean())
    data["east"] = (
        111.2 * (data.lon - data.lon.mean()) * np.cos(np.radians(data.lat.mean()))
    )
    i, j = (data[own].rank(method="dense").astype(int) - 1 for own in ("lon", "lat"))
    clouds = np.zeros((i.max() + 1, j.max() + 1), bool)
    clouds[i, j] = data.is_test
    gaps = [pd.Series(own[i, j]) for own in (clouds[:, ::-1], clouds[::-1, ::-1])]
    training = data[data.is_test == 0]
    turned = {"anisotropy": "rotated"}
    kernels = [
        Exponential(nugget=True),
        Matern(nu="estimate", **turned),
        Matern(nu=1.5) + Exponential(),
        Matern(nu=1.5, **turned) + Exponential(),
        Matern(nu=1.5, **turned) + Exponential(**turned),
    ]
    fits = {}
    for kernel in kernels:
        start = time.perf_counter()
        formula = "temperature ~ east + north"
        fit = normal_model(formula, training, kernel, coords=PLANE, neighbors=30).fit()
        seconds = time.perf_counter() - start
        left_out = pd.concat(
            [fit.cross_validate(own)[own[training.index]] for own in gaps]
        )
        scores = _scores(left_out.residual, 0, left_out.se_obs)
        fits[scores.crps] = fit
        print(f"{kernel} | {seconds:.0f} s | {scores.round(3).to_dict()}", flush=True)
    best = fits[min(fits)]
    test = data[data.is_test == 1]
    start = time.perf_counter()
    found = best.get_prediction(test, which="conditional")
    scores = _scores(test.temperature, found.predicted, found.se_obs)
    seconds = time.perf_counter() - start
    print(best.summary_frame().iloc[:, :2].round(3))
    print(f"test rows | {seconds:.0f} s | {scores.round(3).to_dict()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = "kinship", "space-time", "regions", "neighbours", "speed", "satellite"
    parser.add_argument("part", choices=parts)
    parser.add_argument("--samples", type=int, default=500, help="for each design")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--file", type=Path)
    given = parser.parse_args()
    if given.part == "speed":
        speed(given.seed)
    elif given.part == "satellite":
        satellite(given.file)
    else:
        run(given.part, given.samples, given.seed, given.file)
