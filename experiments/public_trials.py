"""Public studies, by `fit` and by DoubleML: `python -m experiments.public_trials --files DIR`.

The folder holds the files that docs/studies.md lists. The rival needs the extra `benchmarks`.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import rdata
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import aaq_jax as aaq
from experiments.common import has_rival, options, table, two_workers

SEEDS = 5


class Study(NamedTuple):
    file: str
    advice: str
    action: str
    outcome: str
    features: str
    digits: int
    cluster: str | None = None


STUDIES = {
    "401(k)": Study(
        "401k.csv", "e401", "p401", "net_tfa", "age inc educ fsize marr twoearn db pira hown", 0
    ),
    "Job Corps": Study(
        "JC.RData",
        "assignment",
        "trainy1",
        "earny4",
        "female age white black hispanic educ geddegree hsdegree haschild everwkd mwearn health",
        1,
    ),
    "Thornton": Study("thornton_hiv.dta", "any", "got", "got", "age distvct", 3, "villnum"),
}


def read(study, folder):
    """The complete rows, so that both programs get the same."""
    path = next(folder.rglob(study.file))
    readers = {
        ".csv": pd.read_csv,
        ".dta": pd.read_stata,
        ".RData": lambda p: rdata.read_rda(p)["JC"],
    }
    names = [study.advice, study.action, study.outcome, study.cluster, *study.features.split()]
    with warnings.catch_warnings(action="ignore"):  # rdata remarks on an attribute that it skips
        frame = readers[path.suffix](path).rename(columns=str)
    return frame[list(dict.fromkeys(filter(None, names)))].dropna().astype(float)


def simulated(study):
    """For a quick run, which has no files."""
    random = np.random.default_rng(0)
    names = [study.advice, study.action, study.outcome, *study.features.split()]
    return pd.DataFrame({name: random.integers(2, size=300) for name in names})


def forests(trees):
    settings = {"n_estimators": trees, "min_samples_leaf": 20, "max_features": 0.5}
    return RandomForestClassifier(**settings), RandomForestRegressor(**settings)


def ours(study, frame, seed, trees=None):
    """The effect of the offer and its interval. With `trees`, the models are forests."""
    warnings.simplefilter("ignore", aaq.InputWarning)
    roles = {"recommended": study.advice, "action": study.action, "reward": study.outcome}
    propensity_model, outcome_model = forests(trees) if trees else (None, None)
    fit = aaq.fit(
        frame,
        columns=roles | {"person": study.cluster},
        features=study.features.split(),
        assume="advice",
        no_advice=0,
        seed=seed,
        propensity_model=propensity_model,
        outcome_model=outcome_model,
    )
    return fit.immediate_effect, fit.immediate_effect_low, fit.immediate_effect_high


def double_ml(study, frame, seed, trees):
    """Its interactive regression model, which is AIPW too."""
    import doubleml

    warnings.filterwarnings("ignore", module="doubleml")
    np.random.seed(seed)
    data = doubleml.DoubleMLData(
        frame, study.outcome, study.advice, study.features.split(), cluster_cols=study.cluster
    )
    classifier, regressor = (each.set_params(random_state=seed) for each in forests(trees))
    model = doubleml.DoubleMLIRM(data, ml_g=regressor, ml_m=classifier, n_folds=5).fit()
    return model.coef[0], *model.confint().to_numpy()[0]


def cell(results, digits):
    """The medians over seeds, and the standard deviation of the estimate between them."""
    middle, low, high = (f"{x:,.{digits}f}" for x in np.median(results, axis=0))
    return f"{middle} ({low} to {high}); sd {np.std(np.array(results)[:, 0]):,.{digits}f}"


def main():
    arguments = options(__doc__, files="a folder with the public files")
    if not (arguments.quick or arguments.files):
        raise SystemExit("give --files, a folder with the public files")
    seeds, trees, names = (1, 5, ["401(k)"]) if arguments.quick else (SEEDS, 200, STUDIES)
    methods = [(ours, None), (ours, trees), *[(double_ml, trees)] * has_rival("doubleml")]
    rows = []
    with two_workers() as pool:
        for name in names:
            study = STUDIES[name]
            frame = simulated(study) if arguments.quick else read(study, arguments.files)
            started = [
                [pool.submit(method, study, frame, seed, size) for seed in range(seeds)]
                for method, size in methods
            ]
            cells = [cell([work.result() for work in own], study.digits) for own in started]
            rows.append([name, f"{len(frame):,}", *cells])
    header = ["study", "rows", "`fit`", "`fit` with forests", "DoubleML with forests"]
    table(header[: 2 + len(methods)], rows)


if __name__ == "__main__":
    main()
