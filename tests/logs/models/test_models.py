"""The regressions and trees behind a rule over features."""

import numpy as np
import pytest

from aaq_jax.logs.models.additive import regress, shrink
from aaq_jax.logs.models.features import Encoding, Feature, FeatureSet
from aaq_jax.logs.models.surrogate import rule_map, surrogate_tree


def test_shrinkage_gives_the_ridge_solution_of_the_terms_that_it_keeps():
    random = np.random.default_rng(0)
    columns = random.normal(size=(300, 6))
    target = columns[:, :3] @ [0.3, -0.2, 0.1] + random.normal(size=300)
    both = np.column_stack([columns, target])
    gram = both.T @ both
    found, _ = shrink(gram, 300, [3, 3], [1, 3], [0, 1])
    assert not found[3:].any()
    # A ridge solution has Φᵀ(y − Φβ) = β / v, with one v for the term.
    penalty = (gram[:3, -1] - gram[:3, :6] @ found) / found[:3]
    np.testing.assert_allclose(penalty, penalty[0])
    assert 1 / penalty[0] == pytest.approx(np.mean(found[:3] ** 2), rel=0.6)


def test_regression_finds_curves_products_and_boxes_and_ignores_noise():
    random = np.random.default_rng(0)
    x = random.uniform(-2, 2, (6000, 6))
    mean = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] / 2 + 2 * (x[:, 3] > 0.3) * (x[:, 4] < -0.4)
    encoding = Encoding([Feature.number(str(k), x[:, k]) for k in range(6)])
    features = FeatureSet.of(encoding, x)
    cases, noise, ones = features.cases, random.normal(size=6000), np.ones(6000)
    assert np.mean((regress(features, mean + noise, ones).predict(cases) - mean) ** 2) < 0.04
    assert regress(features, noise, ones).predict(cases).var() < 0.005


def test_the_figure_shows_the_feature_that_fences_off_a_rare_group():
    plain = np.random.default_rng(0).random((20_000, 3))
    encoding = Encoding([Feature.number(name, plain[:, k]) for k, name in enumerate("abc")])
    speaks = (plain[:, 2] < 0.02) & (plain[:, 0] < 0.5) & (plain[:, 1] < 0.5)
    shown = rule_map(FeatureSet.of(encoding, plain), speaks - 1, np.ones(len(plain), bool))
    assert shown.features[0].name == "c"


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1, 1e6])
def test_a_surrogate_tree_is_the_same_in_any_unit_and_has_no_idle_split(scale):
    plain = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    encoding = Encoding([Feature.number(name, scale * plain[:, k]) for k, name in enumerate("ab")])
    advice = (plain[:, 1] > 0.4) - 1
    groups, by_group, group = surrogate_tree(FeatureSet.of(encoding, scale * plain), advice)
    assert len(groups) == 2
    assert np.mean(by_group[group] == advice) > 0.99
