"""The ICU-Sepsis benchmark, read from its authors' package."""

import importlib.util
from pathlib import Path

import numpy as np

from aaq_jax.model.mdp import from_outcomes
from aaq_jax.model.problem import Problem
from aaq_jax.support.checks import missing_extra

CREDIT = (
    "ICU-Sepsis is by Kartik Choudhary, Dhawal Gupta and Philip S. Thomas. "
    "It is a benchmark, and no medical guidance."
)


def icu_sepsis(*, discount: float = 1.0) -> Problem:
    """716 patient states and 25 doses of fluids and vasopressors, estimated from hospital records.

    The reward is 1 on survival, so a value is a chance of survival. The baseline is the
    clinicians' own mixed law. By Kartik Choudhary, Dhawal Gupta and Philip S. Thomas; it is a
    benchmark, and no medical guidance.
    """
    # Importing the package would register environments and load the retired `gym`.
    spec = importlib.util.find_spec("icu_sepsis")
    if spec is None or spec.origin is None:
        raise missing_extra("icu-sepsis", "sepsis")
    with np.load(Path(spec.origin).parent / "envs" / "assets" / "dynamics.npz") as data:
        moves, rewards, baseline = data["tx_mat"], data["r_mat"], data["expert_policy"]
        start, centres = data["d_0"], data["state_cluster_centers"]
    # Death, survival and the absorbing state have no law: nothing is decided there.
    ended = baseline.sum(axis=1) == 0
    baseline[ended, 0] = 1
    moves[ended], rewards[ended] = np.eye(len(moves))[ended][:, None], 0
    outcome = np.nonzero(moves)
    columns = *outcome, moves[outcome], rewards[outcome], ended[outcome[2]]
    mdp = from_outcomes(baseline.shape, columns, start=start)
    doses = np.stack(np.divmod(np.arange(25), 5), axis=1)
    return Problem(mdp, baseline, discount, (), (), "icu-sepsis", centres, doses)
