"""Speed against other ways to do the same work: `python -m experiments.benchmark`.

Needs the extra `benchmarks`. Contenders take turns, and each figure is a median.
"""

import tempfile

import jax
import numpy as np

import aaq_jax as aaq
from aaq_jax.support.precision import float64
from experiments import rivals
from experiments.common import options, seconds, table
from experiments.earlier_release import CHECKOUT, RELEASE, command, prepare
from experiments.numba_loop import numba_loop

ADHERENCE = 0.7


def race(contenders, repeats):
    """Each one's median seconds, and what its first call took beyond that, mostly compiling."""
    first = {name: seconds(work) for name, work in contenders.items()}
    rounds = [{name: seconds(work) for name, work in contenders.items()} for _ in range(repeats)]
    median = {name: np.median([times[name] for times in rounds]) for name in contenders}
    return median, {name: max(first[name] - median[name], 0) for name in contenders}


def mean_worth(problem, q):
    """The true value of the advice that is greedy in the first 32 runs' Q."""
    advice = np.asarray(q[:32]).argmax(axis=2)
    return np.mean([aaq.evaluate(problem, own, ADHERENCE) @ problem.mdp.start for own in advice])


def careful_scans(problem, runs, steps):
    """The hand-written scan with each of its two searches, of which the faster counts."""
    searches = "compare_all", "scan_unrolled"
    return {name: rivals.careful_scan(problem, ADHERENCE, runs, steps, name) for name in searches}


def learning(title, problem, runs, steps, repeats, scan_steps=0, toolbox_steps=0):
    """Our time is the whole call of `sweep`: tables, references and one scoring included."""
    settings = {"learners": "aware", "seeds": runs, "checkpoints": 1, "progress": False}
    work = {"aaq": lambda: aaq.sweep(problem, ADHERENCE, steps=steps, **settings)}
    work["Numba loop"] = numba_loop(problem, ADHERENCE, runs, steps)
    taken = dict.fromkeys(work, runs * steps)
    scans = careful_scans(problem, runs, scan_steps) if scan_steps else {}
    work |= scans
    taken |= dict.fromkeys(scans, runs * scan_steps)
    if toolbox_steps:
        work["pymdptoolbox"] = rivals.toolbox_learning(problem, toolbox_steps)
        taken["pymdptoolbox"] = toolbox_steps
    median, compiling = race(work, repeats)
    rate = {name: taken[name] / median[name] / 1e6 for name in work}
    theirs = mean_worth(problem, work["Numba loop"]())
    result = work["aaq"]()
    print(
        f"{title}: the learned advice is worth {result.value.mean():.3f}, and the Numba loop's "
        f"{theirs:.3f}; learning alone takes {result.timings['steps_per_second'] / 1e6:.3g} M/s"
    )
    return [
        [
            title,
            "careful vmap(scan)" if name in scans else name,
            f"{rate['aaq']:.3g} M/s",
            f"{rate[name]:.3g} M/s",
            times(rate["aaq"] / rate[name]),
            f"{compiling['aaq']:.1f} s / {compiling[name]:.1f} s",
        ]
        for name in list(work)[1:]
        if name not in scans or name == min(scans, key=median.get)
    ]


def pure_training(title, problem, runs, steps, repeats):
    """`jit(vmap(train))` against a hand-written scan, in the faster of its two searches."""
    keys = jax.random.split(jax.random.key(0), runs)
    ours = jax.jit(jax.vmap(lambda key: aaq.train(key, problem, ADHERENCE, steps=steps).q))
    scans = careful_scans(problem, runs, steps)
    work = scans | {"aaq": lambda: ours(keys)}
    median, compiling = race(work, repeats)
    rival = min(scans, key=median.get)
    worth = [mean_worth(problem, work[name]()) for name in ("aaq", rival)]
    print("{}: the learned advice is worth {:.2f}, and the scan's {:.2f}".format(title, *worth))
    rates = [f"{runs * steps / median[name] / 1e6:.3g} M/s" for name in ("aaq", rival)]
    speed = times(median[rival] / median["aaq"])
    first_calls = f"{compiling['aaq']:.1f} s / {compiling[rival]:.1f} s"
    return [[title, "careful vmap(scan)", *rates, speed, first_calls]]


def times(ratio):
    return f"{ratio:.2f}×" if ratio < 10 else f"{ratio:,.0f}×"


def timed_row(title, rival, ours, theirs, compiling):
    return [title, rival, f"{ours:.3g} s", f"{theirs:.3g} s", times(theirs / ours), compiling]


def released_learning(release, learner, problem, runs, steps, repeats):
    """By the steps a second that each reports."""
    words = f"sweep {problem} --learners {learner} --adherence {ADHERENCE} --checkpoints 1"
    sweeps = [command(f"{words} --seeds {runs} --steps {steps}", x) for x in (CHECKOUT, release)]
    found = [[sweep() for sweep in sweeps] for _ in range(repeats)]
    rates, compiling = (
        np.median([[each[key] for each in pair] for pair in found], axis=0)
        for key in ("steps_per_second", "compile_seconds")
    )
    title = f"`{learner}`, {problem.replace('-', ' ')}, {runs:,} runs"
    figures = [f"{rate / 1e6:.3g} M/s" for rate in rates]
    first_calls = "{:.1f} s / {:.1f} s".format(*compiling)
    return [[title, RELEASE, *figures, times(rates[0] / rates[1]), first_calls]]


def whole_command(release, words, repeats):
    """With an empty cache of compiled programs, and with the cache that it left before."""
    with tempfile.TemporaryDirectory() as cache:
        work = {
            "first time": command(words, CHECKOUT),
            "second time": command(words, CHECKOUT, cache),
            RELEASE: command(words, release),
        }
        median, _ = race(work, repeats)
    return [
        timed_row(f"`aaq {words}`, {when}", RELEASE, median[when], median[RELEASE], "")
        for when in list(work)[:2]
    ]


def against_the_release(quick, repeats):
    with tempfile.TemporaryDirectory() as release:
        if not prepare(release):
            print(f"Left out: the rows against {RELEASE}, which need a clone with git's history")
            return []
        rows, steps = [], 100 if quick else 100_000
        machine = "machine-replacement"
        cases = ("fitted", machine, 64), ("aware", machine, 1024), ("aware", "inventory", 256)
        for case in cases[: 1 if quick else None]:
            rows += released_learning(release, *case, steps, repeats)
        commands = "check machine-replacement", "sweep machine-replacement", "profile icu-sepsis"
        for words in commands[: 1 if quick else None]:
            rows += whole_command(release, words, repeats)
    return rows


def many_levels(repeats):
    problem, levels = aaq.envs.inventory(), np.linspace(0, 1, 101)

    def ours():
        with float64():
            return np.asarray(jax.vmap(lambda level: aaq.solve(problem, level).value)(levels))

    work = {"aaq": ours, "rival": rivals.quantecon_levels(problem, levels)}
    median, compiling = race(work, repeats)
    print(f"101 levels: the values differ by at most {np.abs(ours() - work['rival']()).max():.1e}")
    compiled = "{:.1f} s / {:.1f} s".format(*compiling.values())
    return [timed_row("inventory, exact, 101 levels", "QuantEcon", *median.values(), compiled)]


def large_problem(states, repeats, tolerance=1e-6):
    """Each rival runs in several settings, and its fastest counts."""
    problem = aaq.envs.garnet(states=states, actions=4, outcomes=5, discount=0.95)
    exact = aaq.solve(problem, ADHERENCE, tolerance=1e-11).value
    jax.clear_caches()
    work = {k: rivals.quantecon_sparse(problem, ADHERENCE, tolerance, k) for k in (3, 6, 20)}
    # The rivals end well inside their tolerance, so we must match what QuantEcon really reaches.
    reached = np.abs(work[3]() - exact).max()
    work["aaq"] = lambda: aaq.solve(problem, ADHERENCE, tolerance=reached).value
    median, compiling = race(work, repeats)
    k = min((3, 6, 20), key=median.get)
    solvers = [rivals.mdpsolver_sparse(problem, ADHERENCE, tolerance, a) for a in ("mpi", "vi")]
    trials = [[solve() for _ in range(min(repeats, 3))] for solve in solvers]
    fastest = min(np.median([time for time, _ in trial]) for trial in trials)
    values = work["aaq"](), work[k](), trials[0][0][1]
    errors = [np.abs(value - exact).max() for value in values]
    print(
        "Garnet: the errors are {:.0e} (aaq), {:.0e} (QuantEcon), {:.0e} (mdpsolver)".format(
            *errors
        )
    )
    title, ours, compiled = f"Garnet, {states:,} states", median["aaq"], f"{compiling['aaq']:.1f} s"
    return [
        timed_row(title, f"QuantEcon, k = {k}", ours, median[k], f"{compiled} / -"),
        timed_row(title, "mdpsolver", ours, fastest, f"{compiled} / -"),
    ]


def main():
    quick = options(__doc__).quick
    scale, repeats = (1000, 1) if quick else (1, 5)
    machine, shop = aaq.envs.machine_replacement(), aaq.envs.inventory()
    steps = 200_000 // scale
    mixed = machine.replace(baseline=0.8 * machine.baseline + 0.1)
    title = "machine replacement, 1,024 runs"
    rows = learning(title, machine, 1024, steps, repeats, steps // 10, toolbox_steps=50_000)
    rows += learning("the same with a mixed baseline", mixed, 1024, steps, repeats)
    rows += learning("inventory, 256 runs", shop, 256, steps, repeats, steps // 10)
    rows += learning("ICU-Sepsis, 64 runs", aaq.envs.icu_sepsis(), 64, 10 * steps, repeats)
    rows += learning("machine replacement, one run", machine, 1, 10**7 // scale, repeats)
    rows += learning("inventory, one run", shop, 1, 10**7 // scale, repeats)
    rows += against_the_release(quick, repeats)
    for name, problem, runs in ("machine replacement", machine, 1024), ("inventory", shop, 256):
        for size in runs, 16, 2:
            title = f"`train`, {name}, {size:,} runs"
            rows += pure_training(title, problem, size, steps // 10, repeats)
    rows += many_levels(repeats) + large_problem(10**5 // min(scale, 50), repeats)
    print()
    table(["work", "rival", "aaq", "rival", "aaq's speed", "first call: aaq / rival"], rows)


if __name__ == "__main__":
    main()
