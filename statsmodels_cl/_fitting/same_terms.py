"""Put two models for rows of one response on the same terms, to compare them."""

from dataclasses import replace

import numpy as np

from .._data.panel import Panel
from .._estimation.fit import Estimate, estimate
from .._likelihood.base import Likelihood
from .._specification.problem import Problem
from .record import FitRecord


def on_the_same_terms(
    record: FitRecord, restricted: FitRecord
) -> tuple[Likelihood, Estimate]:
    """Return the restricted model's likelihood and estimate, on the terms of `record`.

    A model with fewer covariates or levels orders its rows, picks its neighbours and
    sorts its pairs into classes in another way. It is therefore fitted again on the larger
    model's. Models that differ in more than that are returned as they are.
    """
    larger = record.problem
    smaller = restricted.problem
    panel = _in_the_larger_order(larger, smaller)
    if panel is None or not _have_the_same_weights(record, restricted):
        return smaller.on_data, restricted.estimate
    likelihood = replace(smaller.spec, terms=larger.spec.terms).bind(panel)
    if likelihood.parameters.names != smaller.likelihood.parameters.names:
        return smaller.on_data, restricted.estimate
    own = restricted.estimate
    fit = estimate(likelihood, record.estimate.weights, own.params, reml=own.is_reml)
    return likelihood, fit


def _have_the_same_weights(record: FitRecord, restricted: FitRecord) -> bool:
    ours = record.estimate.weights
    theirs = restricted.estimate.weights
    if record.problem.term_names.equals(restricted.problem.term_names):
        return bool(np.allclose(ours, theirs, rtol=1e-12, atol=0))
    return len(np.unique(np.r_[ours, theirs])) == 1


def _in_the_larger_order(larger: Problem, smaller: Problem) -> Panel | None:
    """Return the smaller model's rows with the larger one's groups; None if they differ."""
    first = larger.dataset.layout
    second = smaller.dataset.layout
    ours, theirs = larger.spec.terms, smaller.spec.terms
    if larger.panel.groups.geometry is None:
        are_alike = ours.could_replace(theirs)
    else:
        # The classes of pairs and the families follow the kernel's parts, so they may differ.
        are_alike = (
            ours.description == theirs.description
            and ours.most_given == theirs.most_given
        )
    if not (are_alike and first.index.equals(second.index)):
        return None
    assert first.unit is not None and second.unit is not None
    panel = smaller.on_data.panel.take(second.unit[np.argsort(first.unit)])
    own = panel.row_groups
    groups = larger.on_data.panel.row_groups
    levels = dict(zip(groups.level_names, groups.levels))
    is_within = (
        own.has_replicates == groups.has_replicates
        and (np.array_equal(own.group, groups.group) or not own.has_replicates)
        and own.coord_names == groups.coord_names
        and all((axis == groups.coords.T).all(axis=1).any() for axis in own.coords.T)
        and own.is_on_sphere == groups.is_on_sphere
        and all(
            np.array_equal(codes, levels.get(name, []))
            for name, codes in zip(own.level_names, own.levels)
        )
    )
    return replace(panel, groups=groups) if is_within else None
