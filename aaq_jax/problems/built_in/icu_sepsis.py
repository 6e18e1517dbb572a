"""The ICU-Sepsis benchmark, read from its authors' package."""

import importlib.util
from pathlib import Path

import numpy as np

from aaq_jax.problems.mdp import OutcomeRows, from_outcomes
from aaq_jax.problems.problem import Problem
from aaq_jax.support.checks import check_flag
from aaq_jax.support.extras import missing_extra
from aaq_jax.support.types import Shape

CREDIT = (
    "ICU-Sepsis is by Kartik Choudhary, Dhawal Gupta and Philip S. Thomas. "
    "It is a benchmark, and no medical guidance."
)


def icu_sepsis(*, discount: float = 1.0, admissible_only: bool = False) -> Problem:
    """716 patient states and 25 doses of fluids and vasopressors, estimated from hospital records.

    The reward is 1 on survival, so a value is a chance of survival. The baseline is the
    clinicians' own mixed policy. By Kartik Choudhary, Dhawal Gupta and Philip S. Thomas; it is a
    benchmark, and no medical guidance.

    Only 2,238 of the 17,825 pairs of a patient's state and a dose are admissible, that is, backed
    by records. Any other pair has the mean transitions of its state's admissible ones. In a tie,
    exact answers pick an admissible dose.

    Args:
        admissible_only: offer no other dose. The baseline's share of the others is spread evenly
            over the admissible ones, which leaves its value, and the optimum, as they are.

    >>> import aaq_jax as aaq
    >>> sepsis = aaq.envs.icu_sepsis()
    >>> round(float(aaq.evaluate(sepsis, aaq.NO_ADVICE, 0) @ sepsis.mdp.start), 3)
    0.782
    """
    # Importing the package would register environments and load the retired `gym`.
    spec = importlib.util.find_spec("icu_sepsis")
    if spec is None or spec.origin is None:
        raise missing_extra("icu-sepsis", "sepsis")
    assets = Path(spec.origin).parent / "envs" / "assets"
    with np.load(assets / "dynamics.npz") as data:
        moves, rewards, baseline = data["tx_mat"], data["r_mat"], data["expert_policy"]
        start, centres = data["d_0"], data["state_cluster_centers"]
    # Death, survival and the absorbing state have no policy: nothing is decided there.
    ended = baseline.sum(axis=1) == 0
    baseline[ended, 0] = 1
    moves[ended] = np.eye(len(moves))[ended][:, None]
    rewards[ended] = 0
    admissible = _read_admissible(assets / "admissible_actions.txt", baseline.shape)
    if check_flag("admissible_only", admissible_only):
        elsewhere = np.where(admissible, 0, baseline).sum(axis=1, keepdims=True)
        baseline = admissible * (baseline + elsewhere / admissible.sum(axis=1, keepdims=True))
        moves[~admissible] = 0
    possible = np.nonzero(moves)
    state, action, next_state = possible
    outcomes = OutcomeRows(
        state, action, next_state, moves[possible], rewards[possible], ended[next_state]
    )
    return Problem(
        from_outcomes(baseline.shape, outcomes, start=start),
        baseline,
        discount,
        name="icu-sepsis",
        state_coordinates=centres,
        action_coordinates=np.stack(np.divmod(np.arange(25), 5), axis=1),  # the two doses
        preferred=admissible,
    )


def _read_admissible(path: Path, shape: Shape) -> np.ndarray:
    """bool [state, action]. After a line of counts, the file lists each state's actions."""
    admissible = np.zeros(shape, bool)
    for state, line in enumerate(path.read_text("ascii").splitlines()[1:]):
        admissible[state, [int(action) for action in line.split()]] = True
    return admissible
