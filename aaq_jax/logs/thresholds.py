"""Every statistical threshold of `fit`, with its source or its reason.

Settings of the default models, and limits on time and memory, stand beside their code.
"""

# Tests of assumptions

TEST_LEVEL = 0.01
"""A test rejects below this p-value. A fit runs several, so at 5% most logs would fail one."""

STRICT_TEST_LEVEL = 0.001
"""The same for tests whose null distribution is rough, since it rests on estimated nuisances or
on small groups."""

MARKOV_TEST_LEVEL = 0.003
"""The same for each test that the past predicts nothing: 1% by Bonferroni's bound over three."""

REFUSAL_LEVEL = 1e-4
"""The same where a rejection refuses the input."""

SEARCH_LEVEL = 1e-6
"""The same for a group that a tree found: 1% by Bonferroni's bound over some 10,000 candidates."""

NEGLIGIBLE_CORRELATION = 0.02
"""In a very long log the models' own small errors are significant; below this they are ignored."""

NEGLIGIBLE_SHARE = 0.05
"""A share of the rows, a probability or a change in one that is too small to act on."""

SMALL_SHARE = 0.1
"""The same, where estimated propensities or sparse cells add noise to the share."""

# Sample sizes

FEW_ROWS = 10
"""The usual least count for a normal approximation to a count."""

MANY_ROWS = 30
"""The usual least number of rows or clusters for an estimated variance to be taken at its word."""

SMALL_LOG = 900
"""Below this many rows, intervals of the value covered too seldom in simulations."""

FEW_EPISODES = 100
"""Below this many, the values of a sequence of features were often far off in simulations."""

MAX_SKEWNESS = 0.5
"""Of a score that is taken as normal: that of a Poisson count with a mean of four."""

# Overlap and weights

MIN_PROPENSITY = 0.03
"""An estimated propensity below this is no overlap. Trimming at 0.01 to 0.1 is customary (Crump,
Hotz, Imbens and Mitnik 2009)."""

UNMATCHED_SHARE = 0.02
"""Of the rows, so many may have a logged propensity that left them no chance of other advice."""

ROWS_PER_VISIT = 5
"""An option needs this many times `min_visits` rows in the whole log to be modelled."""

MIN_WEIGHT_CAP = 5
"""No weight up to this is truncated, so propensities from 0.1 to 0.9 are used as they are."""

MIN_SCALABLE_ADHERENCE = 0.05
"""An effect is scaled to another θ by dividing by the log's, which below this is unstable."""

# Choosing advice

FALSE_ADVICE_RATE = 0.05
"""The family-wise chance that any state gets advice when none is better than silence."""

FALSE_DISCOVERY_RATE, TENTATIVE_LEVEL = 0.5, 0.2
"""Once some advice is clearly good, other advice needs only Benjamini and Hochberg's (1995) test at
the first rate, and a one-sided p-value below the second. Asking as much of every state would give
up most small gains, to avoid losses that are smaller still."""

FOLDS = 5
"""Of cross-fitting, as Chernozhukov and others (2018) recommend."""

NOISE_DISAGREEMENT = 0.3
"""The share of its advice on which a rule learned from pure noise differs from a fold's, in
simulations."""

# Intervals

CLUSTERING_LEVEL = 0.05
"""Fewer than `MANY_ROWS` clusters cost degrees of freedom, so they count only if their totals vary
more than chance explains at this level."""

MIN_CLUSTERS_AN_ARM = 3
"""Where advice went by person, fewer people on a side leave no variance to estimate."""

PRIOR_ROWS = 2
"""A cell's variance is shrunk toward the log's by this many rows, so that few never look exact."""

POPULATION_DEVIATIONS = 3
"""A person's θ is taken to lie within so many standard deviations of the mean, as 99.7% do, unless
their own rows say otherwise."""
