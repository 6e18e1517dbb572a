"""What a sweep returns, and its stored form."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special

from aaq_jax.support.archive import Header, read_archive, write_archive
from aaq_jax.support.checks import InputError
from aaq_jax.support.display import Displayed, Summary
from aaq_jax.sweeps.grid import CURVES
from aaq_jax.sweeps.summary import SweepSummary

RESULT_FILE = "result.npz"


@np.errstate(invalid="ignore")  # at discount 1, advice that never ends is worth −∞
def mean_interval(values: np.ndarray, axis: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean over seeds with its 95% Student interval; from one seed there is no interval."""
    count, mean = values.shape[axis], values.mean(axis=axis)
    if count < 2:
        return mean, mean * np.nan, mean * np.nan
    quantile = scipy.special.stdtrit(count - 1, 0.975)
    half_width = quantile * values.std(axis=axis, ddof=1) / count**0.5
    return mean, mean - half_width, mean + half_width


def mean_of_known(values: np.ndarray, axis: int) -> np.ndarray:
    """`nanmean`, without its warning."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis) / (~np.isnan(values)).sum(axis)


class _LazySettings:
    """A field that may be given as a function, which is called when the field is first read."""

    def __set__(self, result: object, settings: Header | Callable[[], Header]) -> None:
        vars(result)["settings"] = settings

    def __get__(self, result: object, owner: type | None = None) -> Header:
        if result is None:
            raise AttributeError("settings")  # which tells `dataclass` that there is no default
        fields = vars(result)
        if callable(fields["settings"]):
            fields["settings"] = fields["settings"]()
        return fields["settings"]


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult(Displayed):
    """Curves for every run, as NumPy arrays. A "curve" is [learner, level, seed, checkpoint].

    Attributes:
        learners: the names along the first axis.
        adherence: the levels, [level]; [level, state] or [level, state, action] where θ differs.
            For Humans it is the mean of each one's table of θ, or NaN if they have none.
        seeds: [seed].
        checkpoints: the number of steps taken at each checkpoint.
        value: a curve: the true value, from the start, of the advice that is greedy in Q.
        estimated_value: a curve: what the learner's own Q says that value is.
        adherence_estimate: a curve: θ̂, or NaN for a learner that has none.
        average_reward: a curve: the reward a step earned so far, net of the cost of advice and
            with exploration included.
        diverged: a curve: Q was not finite, so the run gave no advice and scores as the baseline.
        recommendation: the final advice, [learner, level, seed, state].
        q: the final Q, [learner, level, seed, state, action], if `keep_q` was set.
        optimal_value, blind_value: of the best advice, and of the best for θ = 1; [level].
        baseline_value, baseline_reward: the value, and the long-run reward a step, of no advice.
            They are [level] if Humans differ in it.
        humans: the name of each level's Human; empty in a sweep over θ.
        upper_bound: for each Human, whether `optimal_value` is only an upper bound, as it is for
            a hidden mind. The `gain` is then a lower bound.
        adherence_estimate_by_mind: a curve with a mind axis last, if the adviser sees the mind.
            `recommendation` and `q` then have one after that of states. It is NaN until a
            decision in that mind has told something of θ.
        adherence_estimand: for Humans, signals and an uneven θ, the true θ that θ̂ estimates: its
            mean over the run's decisions whose advice was not the habit. It is a curve, by mind if
            that is seen, and NaN where it is not known.
        settings: all that is needed to repeat the sweep.
        timings: `compile_seconds`, `learning_seconds`, `scoring_seconds`, `steps_per_second`.

    >>> import aaq_jax as aaq
    >>> result = aaq.sweep(aaq.envs.shortcut(), [0.7, 1], learners="aware", seeds=4, steps=500)
    >>> result.value.shape[:3], [row["adherence"] for row in result.rows()]
    ((1, 2, 4), [0.7, 1.0])
    """

    learners: tuple[str, ...]
    adherence: np.ndarray
    seeds: np.ndarray
    checkpoints: np.ndarray
    value: np.ndarray
    estimated_value: np.ndarray
    adherence_estimate: np.ndarray
    average_reward: np.ndarray
    diverged: np.ndarray
    recommendation: np.ndarray
    optimal_value: np.ndarray
    blind_value: np.ndarray
    baseline_value: float | np.ndarray
    baseline_reward: float | np.ndarray
    settings: _LazySettings = _LazySettings()
    timings: dict[str, float]  # type: ignore[misc]
    q: np.ndarray | None = None
    humans: tuple[str, ...] = ()
    upper_bound: tuple[bool, ...] = ()
    adherence_estimate_by_mind: np.ndarray | None = None
    adherence_estimand: np.ndarray | None = None

    @property
    def levels(self) -> np.ndarray:
        """One number for each level: θ, or its mean over states and advice."""
        return self.adherence.reshape(len(self.adherence), -1).mean(axis=1)

    @property
    def gain(self) -> np.ndarray:
        """A curve: (value − baseline) / (optimal − baseline); NaN where advice cannot help."""
        baseline = np.broadcast_to(self.baseline_value, self.optimal_value.shape)
        room = self.optimal_value - baseline
        room = np.where(room > 1e-7 + 1e-10 * abs(baseline), room, np.nan)
        with np.errstate(invalid="ignore"):
            return (self.value - baseline[:, None, None]) / room[:, None, None]

    def _further_curves(self) -> dict[str, np.ndarray]:
        """Those that only some sweeps have."""
        names = "adherence_estimate_by_mind", "adherence_estimand"
        return {name: curve for name in names if (curve := getattr(self, name)) is not None}

    def rows(self) -> list[dict[str, Any]]:
        """For each learner and level, the means over seeds at the end, with 95% intervals."""
        value, value_low, value_high = mean_interval(self.value[..., -1], axis=2)
        gain, gain_low, gain_high = mean_interval(self.gain[..., -1], axis=2)
        columns: dict[str, np.ndarray | float] = {
            "adherence": self.levels,
            "value": value,
            "value_low": value_low,
            "value_high": value_high,
            "gain": gain,
            "gain_low": gain_low,
            "gain_high": gain_high,
            "optimal_value": self.optimal_value,
            "blind_value": self.blind_value,
            "baseline_value": self.baseline_value,
            "adherence_estimate": self.adherence_estimate[..., -1].mean(axis=2),
            "average_reward": self.average_reward[..., -1].mean(axis=2),
            "diverged": self.diverged[..., -1].sum(axis=2),
        }
        tables = {key: np.broadcast_to(column, value.shape) for key, column in columns.items()}
        if self.humans:
            tables["human"] = np.broadcast_to(np.array(self.humans), value.shape)
            tables["upper_bound"] = np.broadcast_to(np.array(self.upper_bound), value.shape)
        for key, curve in self._further_curves().items():
            tables[key] = mean_of_known(curve[:, :, :, -1], axis=2)
        return [
            {"learner": name}
            | {key: table[learner, level].tolist() for key, table in tables.items()}
            for level in range(len(self.levels))
            for learner, name in enumerate(self.learners)
        ]

    def runs(self) -> dict[str, np.ndarray]:
        """One row for each run at its last step, as columns that `pandas.DataFrame` takes.

        The columns are `learner`, `adherence`, `seed` and `steps`; each curve and `gain`; and
        `optimal_value` and `baseline_value`. A sweep over Humans adds `human` and `upper_bound`. A
        curve by mind has a column for each, whose name ends in its index.
        """
        return self._long_form(slice(-1, None))

    def curves(self) -> dict[str, np.ndarray]:
        """One row for each run and each checkpoint, with the columns of `runs`."""
        return self._long_form(slice(None))

    def _long_form(self, checkpoints: slice) -> dict[str, np.ndarray]:
        curves = {name: getattr(self, name)[..., checkpoints] for name in (*CURVES, "gain")}
        learner, level, seed, checkpoint = np.indices(curves["value"].shape).reshape(4, -1)
        further = {}
        if self.humans:
            further["human"] = np.array(self.humans)[level]
            further["upper_bound"] = np.array(self.upper_bound)[level]
        for name, curve in self._further_curves().items():
            for mind, column in enumerate(curve[:, :, :, checkpoints].reshape(len(seed), -1).T):
                key = f"{name.removesuffix('_by_mind')}_{mind}" if curve.ndim == 5 else name
                further[key] = column
        return {
            "learner": np.array(self.learners)[learner],
            "adherence": self.levels[level],
            "seed": self.seeds[seed],
            "steps": self.checkpoints[checkpoints][checkpoint],
            **{name: curve.flatten() for name, curve in curves.items()},
            "optimal_value": self.optimal_value[level],
            "baseline_value": np.broadcast_to(self.baseline_value, len(self.levels))[level],
            **further,
        }

    def save(self, path: str | Path) -> None:
        """Write an `.npz` file that `load_sweep` reads."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
        header = {name: value for name, value in fields.items() if name not in arrays}
        write_archive(path, "sweep", header, arrays)

    def _summary(self) -> Summary:
        rows, learners = self.rows(), len(self.learners)
        return SweepSummary(
            problem=self.settings["problem"],
            steps=int(self.checkpoints[-1]),
            seeds=len(self.seeds),
            adherence_varies=self.adherence.ndim > 1,
            levels=[rows[first : first + learners] for first in range(0, len(rows), learners)],
        ).summary()


def load_sweep(path: str | Path) -> SweepResult:
    """Read a sweep's output folder, or a file from `SweepResult.save`.

    >>> import aaq_jax as aaq
    >>> result = aaq.sweep(aaq.envs.shortcut(), [0.7, 1], learners="aware", seeds=4, steps=500)
    >>> result.save("result.npz")
    >>> aaq.load_sweep("result.npz").learners
    ('aware',)
    """
    path = Path(path)
    if path.is_dir():
        if not (path / RESULT_FILE).exists():
            raise InputError(f"{path} holds no finished sweep; run the same sweep again to resume")
        path /= RESULT_FILE
    header, arrays = read_archive(path, "sweep")
    stored: Header = header | arrays
    stored |= {name: tuple(header.get(name, ())) for name in ("learners", "humans", "upper_bound")}
    # Version 1 lacks the fields that came with Humans.
    names = {field.name for field in dataclasses.fields(SweepResult)} & stored.keys()
    return SweepResult(**{name: stored[name] for name in names})
