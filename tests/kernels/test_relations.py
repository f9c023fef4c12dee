"""Relationship matrices and maps, as users hold them, and what is wrong with some."""

import io

import numpy as np
import pandas as pd
import pytest
from composed import ADDITIVE, DESIGNS, REGIONS, Design, lattice, related
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from trials import notes

from statsmodels_cl.correlations import Areal, Known
from statsmodels_cl.exceptions import DataWarning, EstimationError

DATA = DESIGNS["pedigree"].draw()
NUMBERS = {name: int(name[1:]) + 1 for name in ADDITIVE}
SHUFFLED = ADDITIVE.sample(frac=1, random_state=0).sample(
    frac=1, axis=1, random_state=1
)
TRIPLES = ADDITIVE.stack().loc[lambda own: own != 0].reset_index()


def model_of(kernel, data=DATA, formula="y ~ x", **options):
    return Design(kernel, {}, None, formula=formula).model(data, **options)


def value(kernel, data=DATA, **options):
    model = model_of(kernel, data, **options)
    return model.loglike([1, 1, 1.2, 0.7])


def from_csv(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(**options)))


def as_sparse(table):
    matrix = sparse.csr_matrix(table.to_numpy())
    return pd.DataFrame.sparse.from_spmatrix(matrix, table.index, table.columns)


MATRICES = {
    "shuffled": SHUFFLED,
    "sparse": as_sparse(SHUFFLED),
    "with its labels as a column": from_csv(SHUFFLED),
    "with its labels as the header": from_csv(ADDITIVE, index=False),
    "pairs both ways": TRIPLES,
    "pairs one way": TRIPLES.query("level_0 <= level_1"),
    "a series": TRIPLES.set_index(["level_0", "level_1"])[0],
    "kinships": ADDITIVE / 2,
    "upper case": ADDITIVE.rename(index=str.upper, columns=str.upper),
    "single precision": ADDITIVE.astype("float32"),
}


@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
@pytest.mark.parametrize("options", [{}, {"terms": "pairwise", "neighbors": 2}])
def test_any_form_of_a_matrix(matrix, options):
    expected = value(Known(ADDITIVE, "person"), **options)
    assert value(Known(matrix, "person"), **options) == pytest.approx(expected)


@pytest.mark.parametrize("as_id", [int, float, "{:04d}".format])
def test_any_type_of_id(as_id):
    data = DATA.assign(person=DATA.person.map(NUMBERS).map(as_id))
    expected = value(Known(ADDITIVE, "person"))
    labelled = from_csv(SHUFFLED.rename(index=NUMBERS, columns=NUMBERS))
    assert value(Known(labelled, "person"), data) == pytest.approx(expected)
    bare = Known(
        sparse.coo_array(ADDITIVE.to_numpy()), "person", labels=list(NUMBERS.values())
    )
    assert value(bare, data) == pytest.approx(expected)


def test_a_matrix_without_labels_needs_row_numbers():
    kernel = Known(ADDITIVE.to_numpy(), "person")
    numbered = DATA.assign(person=DATA.person.map(NUMBERS))
    with pytest.raises(ValueError, match="has no labels"):
        model_of(kernel, numbered[:-1])
    with pytest.warns(DataWarning, match="row number, from 0"):
        found = value(kernel, numbered.assign(person=numbered.person - 1))
    assert found == pytest.approx(value(Known(ADDITIVE, "person")))


def changed(a, b, entry, both=True):
    matrix = ADDITIVE.copy()
    matrix.loc[a, b] = entry
    if both:
        matrix.loc[b, a] = entry
    return matrix


FAULTY = [
    (
        changed("p0", "p2", 0.4, False),
        "not symmetric: for 'p.', 'p.' it has 0.[45] one way",
    ),
    (changed("p0", "p1", -0.9), "not positive semi-definite"),
    (changed("p0", "p1", -0.9).iloc[:6, :6], "not positive semi-definite"),
    (changed("p0", "p1", np.nan), "missing or infinite"),
    (changed("p3", "p3", 0), "no positive entry on its diagonal for 'p3'"),
    (TRIPLES.query("level_0 != level_1"), "no positive entry on its diagonal"),
    (
        pd.concat(
            [TRIPLES, TRIPLES[1:2].assign(**{"level_0": "p0"}).replace(0.5, 0.3)]
        ),
        "two values",
    ),
    (ADDITIVE.rename(index={"p3": "q3"}), "only the rows have 'q3'"),
    (ADDITIVE.rename(index={"p3": "p4"}, columns={"p3": "p4"}), "label 'p4' twice"),
    (ADDITIVE.iloc[:, :-2], "must be square"),
    (ADDITIVE.astype(str).replace("0.5", "half"), "must hold numbers"),
    (ADDITIVE.drop(index="p7", columns="p7"), "lacks 'person' = 'p7'"),
    (
        pd.DataFrame(np.eye(len(ADDITIVE)), ADDITIVE.index, ADDITIVE.index),
        "No two rows are related",
    ),
]


@pytest.mark.parametrize(("matrix", "message"), FAULTY)
def test_a_faulty_matrix(matrix, message):
    with pytest.raises(ValueError, match=message):
        model_of(Known(matrix, "person"))


def test_twins_and_repeated_records():
    """The matrix of identical twins is singular, and so is that of one person's records."""
    twice = pd.concat(
        [DATA[:30], DATA[:30].assign(y=DATA.y[:30] + DATA.x[30:60].to_numpy())]
    )
    covariance = 1.2 * (0.7 * related(twice) + 0.3 * np.eye(60))
    expected = stats.multivariate_normal(1 + twice.x, covariance).logpdf(twice.y)
    assert value(Known(ADDITIVE, "person"), twice) == pytest.approx(expected)
    twins = pd.DataFrame(related(twice))
    assert value(Known(twins, "id"), twice.assign(id=range(60))) == pytest.approx(
        expected
    )


def test_a_matrix_on_another_scale_is_said_to_be():
    fit = model_of(Known(5 * ADDITIVE, "person")).fit()
    assert "divided by their mean diagonal, 5.208" in notes(fit)
    assert "doubled" in notes(model_of(Known(ADDITIVE / 2, "person")).fit())


def test_relatives_in_different_groups_are_pointed_out():
    with pytest.warns(DataWarning, match="related but lie in different groups"):
        model_of(Known(ADDITIVE, "person"), groups="nest")


def test_a_new_row_needs_its_id_in_the_matrix():
    fit = model_of(Known(ADDITIVE, "person")).fit()
    with pytest.raises(ValueError, match="lacks 'person' = 'nobody'"):
        fit.predict(DATA[:1].assign(person="nobody"), which="conditional")


def test_degrees_of_kinship_are_the_terms():
    kernel = Known(ADDITIVE, "person")
    names = model_of(kernel, terms="pairwise").term_names
    assert names == [f"pairs of degree {j} in person, size 5-8" for j in (0, 1)]
    distant = Known(
        pd.DataFrame(0.5 ** abs(np.subtract.outer(range(144), range(144)))), "id"
    )
    near = model_of(
        distant, DATA.assign(id=range(144)), terms="pairwise", max_distance=2
    )
    assert near.term_names == [f"pairs of degree {j} in id" for j in (1, 2)]


def test_a_row_without_relatives_counts_by_its_margin():
    data = DATA.drop(index=[2, 3, 4, 5])
    model = model_of(Known(ADDITIVE, "person"), data, terms="pairwise")
    rest = model_of(Known(ADDITIVE, "person"), data[2:], terms="pairwise")
    alone = stats.norm(1 + data.x[:2], 1.2**0.5).logpdf(data.y[:2]).sum()
    at = [1, 1, 1.2, 0.7]
    assert model.loglike(at) - rest.loglike(at) == pytest.approx(alone)


def test_galton_s_heritability_is_the_dense_maximum(dataset):
    children = dataset("HistData", "GaltonFamilies")
    homes = children.drop_duplicates("family")
    people = pd.concat(
        [
            children.assign(height=children.childHeight, is_parent=False),
            homes.assign(height=homes.father, gender="male", is_parent=True),
            homes.assign(height=homes.mother, gender="female", is_parent=True),
        ],
        ignore_index=True,
    )
    family, is_parent = people.family.to_numpy(), people.is_parent.to_numpy()
    additive = 0.5 * ((family[:, None] == family) & ~(is_parent[:, None] & is_parent))
    np.fill_diagonal(additive, 1)
    kernel = Known(pd.DataFrame(additive), "person")
    fit = model_of(kernel, people.assign(person=people.index), "height ~ gender").fit()

    values, vectors = np.linalg.eigh(additive)
    turned = (
        vectors.T @ np.c_[people.height, np.ones(len(people)), people.gender == "male"]
    )

    def deviance(share):
        variances = share * values + 1 - share
        y, *x = turned.T / np.sqrt(variances)
        squares = np.linalg.lstsq(np.transpose(x), y, rcond=None)[1][0]
        return (
            len(y) * (np.log(2 * np.pi * squares / len(y)) + 1)
            + np.log(variances).sum()
        )

    best = optimize.minimize_scalar(deviance, bounds=(0, 1), options={"xatol": 1e-9})
    assert fit.params["rho[person]"] == pytest.approx(best.x, abs=1e-6)
    assert fit.llf == pytest.approx(-best.fun / 2, abs=1e-8)


@pytest.mark.filterwarnings("ignore:The restriction puts")
def test_a_common_environment_is_tested_against_genes_alone():
    """The nests join the families, so the two models order their rows in other ways."""
    larger = DESIGNS["pedigree plus nest"]
    data = larger.draw()
    both, genes = (
        larger.model(data).fit(cov_type="model"),
        model_of(Known(ADDITIVE, "person"), data).fit(),
    )
    assert both.compare_lr_test(genes).statistic == pytest.approx(
        2 * (both.llf - genes.llf)
    )
    with pytest.raises(ValueError, match="related rows have none"):
        genes.model.fit(cov_type="jackknife")


PAIRS = [(a, b) for a, others in REGIONS.items() for b in others]
ADJACENCY = pd.DataFrame(0, list(REGIONS), list(REGIONS))
for pair in PAIRS:
    ADJACENCY.loc[pair] = ADJACENCY.loc[pair[::-1]] = 1


class Weights:
    neighbors = REGIONS


@pytest.mark.parametrize(
    "graph",
    [ADJACENCY[::-1], from_csv(ADJACENCY), as_sparse(1.0 * ADJACENCY), Weights()],
)
def test_any_form_of_a_map(graph):
    assert value(Areal(graph, "person")) == pytest.approx(
        value(Areal(REGIONS, "person"))
    )


@pytest.mark.parametrize(
    "graph", [PAIRS, pd.DataFrame(PAIRS), {*PAIRS, PAIRS[0][::-1]}]
)
def test_pairs_cannot_list_an_island(graph):
    expected = value(Areal(REGIONS, "person"), DATA[:-1])
    assert value(Areal(graph, "person"), DATA[:-1]) == pytest.approx(expected)
    with pytest.raises(
        ValueError, match=r"lacks 'person' = 'p143'.*without neighbours"
    ):
        model_of(Areal(graph, "person"))


def test_an_island_is_independent_and_is_named():
    fit = model_of(Areal(REGIONS, "person"), DESIGNS["regions"].draw()).fit()
    assert "'p143' has no neighbour" in notes(fit)
    assert_allclose(fit.correlation(DATA[-3:]).iloc[-1], [0, 0, 1], atol=1e-12)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (ADJACENCY / 2, "only 0 and 1"),
        ([*PAIRS, ("p1", "p1")], "its own neighbour"),
        (ADJACENCY * np.tri(144), "not symmetric"),
        ({"p0": [], "p1": []}, "no edge"),
        ([("p0", "p1", "p2")], "not a pair of regions"),
        ([("p0", None)], "label is missing"),
        (lattice(101, 100), "up to 10,000 regions"),
    ],
)
def test_a_faulty_map(graph, message):
    with pytest.raises(ValueError, match=message):
        Areal(graph, "person")


def test_rows_of_one_region_need_a_nugget():
    data = DATA.assign(person=DATA.person.replace("p1", "p0"))
    with pytest.raises(ValueError, match=r"tied in 'person'.*nugget=True"):
        model_of(Areal(REGIONS, "person"), data)


def test_named_responses_have_no_relations():
    with pytest.raises(ValueError, match="Known is for rows of one response"):
        model_of(Known(ADDITIVE, "person"), formula="y + x ~ 1")


def test_two_matrices_that_are_one_cannot_be_told_apart():
    with pytest.raises(
        EstimationError, match=r"cannot be told apart.*'rho\[person,Known_1\]'"
    ):
        model_of(Known(ADDITIVE, "person") + Known(SHUFFLED, "person"))
