"""What a sweep returns, and its stored form."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from aaq_jax.io.archive import read_archive, write_archive
from aaq_jax.io.migrations import Header, other_release
from aaq_jax.io.packing import from_bytes
from aaq_jax.learners.policy import Policy
from aaq_jax.support.checks import InputError, check_choice, check_count
from aaq_jax.support.display import Displayed, Summary
from aaq_jax.sweeps.grid import CURVES
from aaq_jax.sweeps.intervals import mean_interval, mean_of_known
from aaq_jax.sweeps.summary import SweepSummary

RESULT_FILE = "result.npz"

Cell: TypeAlias = bool | int | float | str | None
"""A hyper-parameter in a table."""

_DERIVED_CURVES = "regret", "simple_regret"

COLUMNS = frozenset(
    """learner adherence seed steps gain optimal_value blind_value baseline_value human upper_bound
    episode_return baseline_return baseline_margin adherence_estimand""".split()  # noqa: SIM905
).union(CURVES, _DERIVED_CURVES)
"""The names that no hyper-parameter may have."""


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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SweepResult(Displayed):
    """Curves for every run, as NumPy arrays. A "curve" is [learner, level, seed, checkpoint].

    Attributes:
        learners: the names along the first axis. With a grid, each has its hyper-parameters in it.
        hyperparameters: with a grid, a dict for each of `learners`: its plain name under
            "learner", and its hyper-parameters. Else empty.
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
        recommendation: the final advice, [learner, level, seed, state]. Where observations are
            arrays it is empty, and `policy` gives the advice.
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
        optimal_reward: the reward a step that the best advice is expected to earn up to each
            checkpoint, with the same restarts; [level, checkpoint].
        episode_return: a curve, where observations are arrays: `value` without the discount, over
            whole episodes. It is NaN if one has not ended after 10,000 steps, unless the Simulator
            was given a `horizon`, which then ends them.
        baseline_return: the same for no advice.
        policies: there, the bytes of each run's final Policy, which `policy` reads.
        value_margin, return_margin: curves, where scores are means of rollouts: half of the 95%
            interval that those leave `value` and `episode_return`. All intervals include it.
        baseline_margin: the same for `baseline_value`; 0 where that is exact.
        episodes, summed_returns: curves, for a Problem whose episodes end: how many the run has
            finished, and the sum of their discounted returns.
        optimal_return: the return that the best advice expects of such an episode, [level].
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
    timings: dict[str, float]
    q: np.ndarray | None = None
    humans: tuple[str, ...] = ()
    upper_bound: tuple[bool, ...] = ()
    adherence_estimate_by_mind: np.ndarray | None = None
    adherence_estimand: np.ndarray | None = None
    hyperparameters: tuple[dict[str, Cell], ...] = ()
    optimal_reward: np.ndarray | None = None
    episode_return: np.ndarray | None = None
    baseline_return: float | np.ndarray | None = None
    policies: np.ndarray | None = None
    value_margin: np.ndarray | None = None
    return_margin: np.ndarray | None = None
    baseline_margin: float | np.ndarray = 0.0
    episodes: np.ndarray | None = None
    summed_returns: np.ndarray | None = None
    optimal_return: np.ndarray | None = None

    @property
    def backend(self) -> str:
        """Where the runs were made: "cpu", "gpu" or "tpu"."""
        return str(self.settings["versions"]["backend"])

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

    @property
    def regret(self) -> np.ndarray:
        """A curve: the cumulative regret, or NaN where the best advice is not known.

        It is what the best advice is expected to earn, less what the run did, exploration included.
        Where episodes end, that is their discounted returns, over as many episodes as the run has
        finished. Else it is the plain sum of rewards, over as many decisions.
        """
        if self.episodes is not None and self.optimal_return is not None:
            return self.episodes * self.optimal_return[:, None, None] - self.summed_returns
        best = np.nan if self.optimal_reward is None else self.optimal_reward[:, None]
        return (best - self.average_reward) * self.checkpoints

    @property
    def simple_regret(self) -> np.ndarray:
        """A curve: optimal_value − value, which is what stopping there would lose."""
        return self.optimal_value[:, None, None] - self.value

    def interval(self, curve: str = "value") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A curve's mean over seeds and its 95% interval, each [learner, level, checkpoint]."""
        margins = {"value": self.value_margin, "episode_return": self.return_margin}
        return mean_interval(getattr(self, curve), 2, margins.get(curve))

    def policy(self, learner: int | str = 0, level: int = 0, seed: int = 0) -> Policy | np.ndarray:
        """One run's final advice, as `evaluate` takes it: a Policy, or a row of `recommendation`.

        Args:
            learner: a name, or an index. `level` and `seed` are indices along their axes.
        """
        if isinstance(learner, str):
            check_choice("learner", learner, self.learners)
            learner = self.learners.index(learner)
        given = {"learner": learner, "level": level, "seed": seed}
        run = tuple(
            check_count(f"the index of the {name}", index, low=-size, high=size - 1)
            for (name, index), size in zip(given.items(), self.value.shape, strict=False)
        )
        if self.policies is None:
            return self.recommendation[run]
        if not (blanks := vars(self).get("_blank_policies")):
            raise InputError(
                "a file holds a Policy's numbers, but not its code. Repeat the call of sweep with "
                "its folder as `out`: it loads the finished result, and brings the code. "
                "Policy.save then writes a file that Policy.load reads anywhere"
            )
        return jax.device_put(from_bytes(blanks[run[0]], self.policies[run]))

    def _learner_columns(self) -> dict[str, np.ndarray]:
        """Each is [learner]. A hyper-parameter that a learner does not take is NaN, or None."""
        points = self.hyperparameters or [{"learner": name} for name in self.learners]
        columns = {}
        for key in dict.fromkeys(key for point in points for key in point):
            cells = [point.get(key) for point in points]
            kinds = set(map(type, cells))
            is_numeric = kinds != {type(None)} and kinds <= {int, float, type(None)}
            is_uniform = len(kinds) == 1
            columns[key] = np.array(cells, None if is_uniform else float if is_numeric else object)
        return columns

    def _further_curves(self) -> dict[str, np.ndarray]:
        """Those that only some sweeps have."""
        names = "adherence_estimate_by_mind", "adherence_estimand", "episode_return"
        return {name: curve for name in names if (curve := getattr(self, name)) is not None}

    def rows(self) -> list[dict[str, Any]]:
        """For each learner and level, the means over seeds at the end, with 95% intervals."""
        value, value_low, value_high = (end[..., -1] for end in self.interval("value"))
        gain, gain_low, gain_high = (end[..., -1] for end in self.interval("gain"))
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
        for name in "regret", *["episode_return"] * (self.episode_return is not None):
            ends = (end[..., -1] for end in self.interval(name))
            columns |= dict(zip((name, f"{name}_low", f"{name}_high"), ends, strict=True))
        if self.value_margin is not None:
            columns["baseline_margin"] = self.baseline_margin
        if self.baseline_return is not None:
            columns["baseline_return"] = self.baseline_return
        tables = {key: np.broadcast_to(column, value.shape) for key, column in columns.items()}
        if self.humans:
            tables["human"] = np.broadcast_to(np.array(self.humans), value.shape)
            tables["upper_bound"] = np.broadcast_to(np.array(self.upper_bound), value.shape)
        for key, curve in self._further_curves().items():
            tables[key] = mean_of_known(curve[:, :, :, -1], axis=2)
        named = {key: column.tolist() for key, column in self._learner_columns().items()}
        return [
            {key: column[learner] for key, column in named.items()}
            | {key: table[learner, level].tolist() for key, table in tables.items()}
            for level in range(len(self.levels))
            for learner in range(len(self.learners))
        ]

    def runs(self) -> dict[str, np.ndarray]:
        """One row for each run at its last step, as columns that `pandas.DataFrame` takes.

        The columns are `learner`, `adherence`, `seed` and `steps`; each curve and `gain`; and
        `optimal_value` and `baseline_value`. A sweep over Humans adds `human` and `upper_bound`. A
        curve by mind has a column for each, whose name ends in its index. `regret`, `simple_regret`
        and any hyper-parameters come last; `learner` is then the plain name.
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
        further |= {name: getattr(self, name)[..., checkpoints].ravel() for name in _DERIVED_CURVES}
        named = {key: column[learner] for key, column in self._learner_columns().items()}
        return {
            "learner": named.pop("learner"),
            "adherence": self.levels[level],
            "seed": self.seeds[seed],
            "steps": self.checkpoints[checkpoints][checkpoint],
            **{name: curve.flatten() for name, curve in curves.items()},
            "optimal_value": self.optimal_value[level],
            "baseline_value": np.broadcast_to(self.baseline_value, len(self.levels))[level],
            **further,
            **named,
        }

    def save(self, path: str | Path) -> None:
        """Write an `.npz` file that `load_sweep` reads."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
        header = {name: value for name, value in fields.items() if name not in arrays}
        write_archive(path, "sweep", header, arrays)

    def _restart(self) -> str | None:
        """Where episodes began. Older files do not say whether a simulator's `reset` chose."""
        if self.settings.get("simulator"):
            return "reset"
        is_known = "simulator" in self.settings or np.isfinite(self.optimal_value).any()
        return self.settings.get("restart") if is_known else None

    def _summary(self) -> Summary:
        learners = len(self.learners)
        rows = [row | {"learner": name} for row, name in zip(self.rows(), cycle(self.learners))]
        return SweepSummary(
            problem=self.settings["problem"],
            steps=int(self.checkpoints[-1]),
            seeds=len(self.seeds),
            restart=self._restart(),
            release=other_release(self.settings) if "versions" in self.settings else None,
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
    stored |= {
        name: tuple(header[name])
        for name in ("learners", "humans", "upper_bound", "hyperparameters")
    }
    names = {field.name for field in dataclasses.fields(SweepResult)} & stored.keys()
    return SweepResult(**{name: stored[name] for name in names})
