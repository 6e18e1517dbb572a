"""Every statistical threshold of `fit`, with its source or its reason.

Settings of the default models, the guesses by which a table is read, and limits on time and memory
stand beside their code.
"""

# Tests of assumptions

TEST_LEVEL = 0.01
"""A test rejects below this p-value. A fit runs several, so at 5% most logs would fail one."""

STRICT_TEST_LEVEL = 0.001
"""The same for tests whose null distribution is rough, since it rests on estimated nuisances or
on small groups."""

MARKOV_TEST_LEVEL = 0.003
"""The same for each test that the past predicts nothing: 1% by Bonferroni's bound over three."""

CHANGE_TEST_LEVEL = 0.03
"""The same for all tests together that people do not change. The usual 5% is the aim, with room for
intervals by clusters, which are a little narrow when people are few."""

REFUSAL_LEVEL = 1e-4
"""The same where a rejection refuses the input."""

SEARCH_LEVEL = 1e-6
"""The same for a group that a tree found: 1% by Bonferroni's bound over some 10,000 candidates."""

NEGLIGIBLE_CORRELATION = 0.02
"""In a very long log the models' own small errors are significant; below this they are ignored."""

PROXY_CORRELATION = 0.9
"""A feature that goes so closely with a moderator, as a day with a count of decisions, stands for
it. To adjust for it would leave under a fifth of the moderator's variance to test."""

NEGLIGIBLE_SHARE = 0.05
"""A share of the rows, a probability or a change in one that is too small to act on."""

SMALL_SHARE = 0.1
"""The same, where estimated propensities or sparse cells add noise to the share."""

REPORTED_SHARE = 0.001
"""Fewer rows than this without overlap get no note, since the printed shares would show 0."""

STRONG_AIC_DIFFERENCE = 6
"""A model with a lead of 6 in Akaike's criterion is e³, or 20, times as likely as the other."""

WIDE_ADHERENCE_INTERVAL = 0.5
"""An interval for θ that holds half of all its values gets a note."""

# Sample sizes

FEW_ROWS = 10
"""The usual least count for a normal approximation to a count."""

MANY_ROWS = 30
"""The usual least number of rows or clusters for an estimated variance to be taken at its word."""

MIN_SCORE_VARIANCE = 3
"""Of a group in a χ² test of θ: about that of `FEW_ROWS` rows that could have gone either way."""

MIN_ROWS_FOR_FEATURES = 100
"""With fewer, a fold could not hold `FEW_ROWS` rows with advice and as many without."""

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

RELATIVE_PROPENSITY = 0.25
"""What is rare everywhere would never reach that, so this part of its usual share will do too."""

COVERED_SHARE = 0.75
"""A stored rule keeps its overlap as a tree, and advises in a leaf only if so many rows had it."""

PROPENSITY_ROUNDING = 0.01
"""Logged propensities that vary by less among like cases may only be written with two decimals."""

UNMATCHED_SHARE = 0.02
"""Of the rows, so many may have a logged propensity that left them no chance of other advice."""

INTERIOR_SHARE = 2 / 3
"""A smooth model gives a case on the edge of eligibility half of the chance that one inside has. A
case with this much of it is taken to lie inside."""

RULED_OUT_MARGINS = 2
"""Advice was ruled out for some if it falls short of its propensities by so many 95% margins. That
is near `REFUSAL_LEVEL`, since inverse propensities are skewed and the finding blocks a rule."""

ROWS_PER_VISIT, SUFFICIENT_SHARE = 5, 0.2
"""To be modelled, an option needs `min_visits` rows in each of the five folds; or, so that a small
log is not left with no option, this share of the rows."""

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

MIN_TESTED_ADHERENCE = 0.01
"""At θ = 0 every advantage is 0 with no error. A t-test is the same at any θ above that."""

MIN_VARIANCE_SHARE = 0.1
"""A variance that is estimated as a difference can fall below 0, so it keeps this much of the
larger term."""

FOLDS = 5
"""Of cross-fitting, as Chernozhukov and others (2018) recommend."""

SEED_NOISE = 0.1
"""Cross-validation is repeated until the seed moves an estimate by this share of its standard
error, which adds 1% to its variance."""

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
