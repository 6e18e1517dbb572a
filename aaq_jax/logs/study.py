"""What `fit` is asked to read, and what it has read."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aaq_jax.files.table_reader import TableSource
from aaq_jax.logs.diagnostics import Diagnostic
from aaq_jax.logs.log import Log
from aaq_jax.logs.models.expansion import FeatureSet
from aaq_jax.logs.reading.new_rows import Context
from aaq_jax.logs.reading.policies import RuleLike
from aaq_jax.logs.rule import Rule
from aaq_jax.support.labels import Label, Labels


class Request(NamedTuple):
    """The arguments of `fit` that say what to read, and how.

    `features` is {name: whether it is said to be a category}.
    """

    log: TableSource
    features: Mapping[str, bool]
    columns: Mapping[str, str | None] | None
    encoding: str | None
    no_advice: Labels
    skip_incomplete: bool
    case_sensitive: bool
    baseline: TableSource | None
    evaluate: RuleLike | None
    start: Label | None


class Study(NamedTuple):
    """A log, and what came with it, in the log's own indices.

    Attributes:
        diagnostics: on how it was read.
        features: of each case; None if the cases are states.
        baseline: b(u|x) if it was given, [case, action].
        advice: to be valued, [case]; None to choose it. If the rule passes advice on, 0 is to show.
        rule: with features, the table or the stored rule that gave that advice.
        start: the distribution to value from, [state]; None for the log's own.
        is_as_logged: the advice to be valued is the adviser's own, wherever there is some.
        randomised: what chance is said to have decided: "advice", "showing" or None.
        context: what the rule will read beside the features.
    """

    log: Log
    diagnostics: list[Diagnostic]
    features: FeatureSet | None = None
    baseline: np.ndarray | None = None
    advice: np.ndarray | None = None
    rule: Rule | None = None
    start: np.ndarray | None = None
    case_sensitive: bool = False
    is_as_logged: bool = False
    randomised: str | None = None
    context: Context = Context()
