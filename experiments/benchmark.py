"""Speed against other ways to do the same work: `python -m experiments.benchmark`.

Needs the extra `benchmarks`. Contenders take turns, and each figure is a median.
"""

import itertools
import json
import subprocess
import sys

import jax
import numpy as np

import aaq_jax as aaq
from aaq_jax.support.precision import float64
from experiments import rivals
from experiments.common import has_rival, options, seconds, some, table
from experiments.numba_loop import numba_fatigue, numba_loop

ADHERENCE = 0.7
NAMES = {
    "machine_replacement": "machine replacement",
    "inventory": "inventory",
}
# (problem, learner, runs, steps)
AWARE_SWEEPS = ("machine_replacement", "aware", 1024, 200_000), ("inventory", "aware", 256, 200_000)
TINY_SWEEP = "machine_replacement", "aware", 2, 100

TIMED_SWEEP = """
import json, sys, time
from aaq_jax import envs, sweep
name, settings = json.loads(sys.argv[1])
problem, began = getattr(envs, name)(), time.perf_counter()
sweep(problem, checkpoints=1, progress=False, **settings)
print(time.perf_counter() - began)
"""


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


def compare_worth(title, result, theirs):
    print(
        f"{title}: the learned advice is worth {result.value.mean():.3f}, and the Numba loop's "
        f"{theirs:.3f}; learning alone takes {result.timings['steps_per_second'] / 1e6:.3g} M/s"
    )


def careful_scans(problem, runs, steps):
    """The hand-written scan with each of its two searches, of which the faster counts."""
    searches = "compare_all", "scan_unrolled"
    return {name: rivals.careful_scan(problem, ADHERENCE, runs, steps, name) for name in searches}


def learning(title, repeats, problem, runs, steps, scan_steps=0, toolbox_steps=0):
    """Our time is the whole call of `sweep`: tables, references and one scoring included."""
    settings = {"learners": "aware", "seeds": runs, "checkpoints": 1, "progress": False}
    work = {"aaq": lambda: aaq.sweep(problem, ADHERENCE, steps=steps, **settings)}
    work["Numba loop"] = numba_loop(problem, ADHERENCE, runs, steps)
    taken = dict.fromkeys(work, runs * steps)
    scans = careful_scans(problem, runs, scan_steps) if scan_steps else {}
    work |= scans
    taken |= dict.fromkeys(scans, runs * scan_steps)
    if toolbox_steps and has_rival("mdptoolbox"):
        work["pymdptoolbox"] = rivals.toolbox_learning(problem, toolbox_steps)
        taken["pymdptoolbox"] = toolbox_steps
    median, compiling = race(work, repeats)
    rate = {name: taken[name] / median[name] / 1e6 for name in work}
    compare_worth(title, work["aaq"](), mean_worth(problem, work["Numba loop"]()))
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


def learning_fatigue(title, repeats, problem, runs, steps):
    """As `learning`, against a human whose fatigue the adviser sees."""
    parameters = (0.9, 0.7, 0.5, 0.3, 0.1), 0.5, 0.25
    human = aaq.humans.fatigue(*parameters)
    settings = {"learners": "aware", "seeds": runs, "checkpoints": 1, "progress": False}
    work = {
        "aaq": lambda: aaq.sweep(problem, human, steps=steps, **settings),
        "Numba loop": numba_fatigue(problem, *parameters, runs, steps),
    }
    median, compiling = race(work, repeats)
    worth = [aaq.evaluate(problem, own, human)[:, 0] for own in work["Numba loop"]()[:32]]
    compare_worth(title, work["aaq"](), np.mean(worth, axis=0) @ problem.mdp.start)
    rates = [f"{runs * steps / median[name] / 1e6:.3g} M/s" for name in work]
    speed = times(median["Numba loop"] / median["aaq"])
    return [[title, "Numba loop", *rates, speed, "{:.1f} s / {:.1f} s".format(*compiling.values())]]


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


def deep_learning(runs, steps, repeats):
    """`dqn` on CartPole. Ours also simulates the human, and keeps an average of its networks."""
    if not has_rival("rejax"):
        return
    cart = aaq.envs.from_gymnax("CartPole-v1", baseline=lambda seen: seen[2] > 0)
    keys, learner = jax.random.split(jax.random.key(0), runs), aaq.learners.dqn(capacity=steps)
    train = jax.jit(jax.vmap(lambda key: aaq.train(key, cart, 0.6, learner, steps=steps).q))
    settings = {"learners": {"dqn": learner}, "seeds": runs, "steps": steps, "checkpoints": 1}
    ours = {
        "`sweep`": lambda: aaq.sweep(cart, 0.6, **settings, progress=False),
        "`train`": lambda: train(keys),
    }
    theirs = {
        "rejax": rivals.rejax_dqn(runs, steps, draws_with_replacement=False),
        "rejax, drawing with replacement": rivals.rejax_dqn(runs, steps, True),
    }
    median, compiling = race(ours | theirs, repeats)
    for own, rival in itertools.product(ours, theirs):
        yield [
            f"`dqn` by {own}, CartPole, {runs:,} runs of {steps:,} steps",
            rival,
            *(f"{runs * steps / median[name]:,.0f}/s" for name in (own, rival)),
            times(median[rival] / median[own]),
            f"{compiling[own]:.1f} s / {compiling[rival]:.1f} s",
        ]


def times(ratio):
    return f"{ratio:.2f}×" if ratio < 10 else f"{ratio:,.0f}×"


def timed_row(title, rival, ours, theirs, compiling):
    return [title, rival, f"{ours:.3g} s", f"{theirs:.3g} s", times(theirs / ours), compiling]


def first_sweep(python, problem, learner, runs, steps):
    """The seconds of the first call in a new process, with its compiling."""
    settings = {"adherence": ADHERENCE, "learners": learner, "seeds": runs, "steps": steps}
    words = [python, "-c", TIMED_SWEEP, json.dumps([problem, settings])]
    return float(subprocess.run(words, capture_output=True, check=True).stdout)


def on_colabs_versions(python, quick, repeats):
    if python is None:
        print("Left out: the rows on Colab's versions, which need --colab")
        return
    for problem, learner, runs, steps in [TINY_SWEEP] if quick else AWARE_SWEEPS:
        turns = [
            [first_sweep(each, problem, learner, runs, steps) for each in (python, sys.executable)]
            for _ in range(repeats)
        ]
        title = f"on Colab's versions: `{learner}`, {NAMES[problem]}, {runs:,} runs of {steps:,}"
        yield timed_row(title, f"JAX {jax.__version__}", *np.median(turns, axis=0), "")


def many_levels(problem, repeats):
    levels = np.linspace(0, 1, 101)

    def ours():
        with float64():
            return np.asarray(jax.vmap(lambda level: aaq.solve(problem, level).value)(levels))

    work = {"aaq": ours, "rival": rivals.quantecon_levels(problem, levels)}
    median, compiling = race(work, repeats)
    print(f"101 levels: the values differ by at most {np.abs(ours() - work['rival']()).max():.1e}")
    compiled = "{:.1f} s / {:.1f} s".format(*compiling.values())
    return [
        timed_row(f"{problem.name}, exact, 101 levels", "QuantEcon", *median.values(), compiled)
    ]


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
    title, ours, compiled = f"Garnet, {states:,} states", median["aaq"], f"{compiling['aaq']:.1f} s"
    values = {"aaq": work["aaq"](), "QuantEcon": work[k]()}
    rows = [timed_row(title, f"QuantEcon, k = {k}", ours, median[k], f"{compiled} / -")]
    if has_rival("mdpsolver"):
        solvers = [rivals.mdpsolver_sparse(problem, ADHERENCE, tolerance, a) for a in ("mpi", "vi")]
        trials = [[solve() for _ in range(min(repeats, 3))] for solve in solvers]
        fastest = min(np.median([time for time, _ in trial]) for trial in trials)
        values["mdpsolver"] = trials[0][0][1]
        rows.append(timed_row(title, "mdpsolver", ours, fastest, f"{compiled} / -"))
    errors = (f"{np.abs(value - exact).max():.0e} ({name})" for name, value in values.items())
    print(f"Garnet: the errors are {', '.join(errors)}")
    return rows


def main():
    chosen = options(__doc__, colab="a Python that has colab/requirements.txt and aaq-jax")
    quick = chosen.quick
    scale, repeats = (1000, 1) if quick else (1, 5)
    machine, shop = aaq.envs.machine_replacement(), aaq.envs.inventory()
    steps = 200_000 // scale
    mixed = machine.replace(baseline=0.8 * machine.baseline + 0.1)
    # title: (problem, runs, steps, and any steps for the scan and for pymdptoolbox)
    sweeps = {
        "machine replacement, 1,024 runs": (machine, 1024, steps, steps // 10, 50_000),
        "the same with a mixed baseline": (mixed, 1024, steps),
        "inventory, 256 runs": (shop, 256, steps, steps // 10),
        "ICU-Sepsis, 64 runs": (aaq.envs.icu_sepsis(), 64, 10 * steps),
        "machine replacement, one run": (machine, 1, 10**7),
        "inventory, one run": (shop, 1, 10**7),
    }
    rows = []
    for title, case in some(sweeps.items(), quick):
        rows += learning(title, repeats, *case)
    tiring = {
        "fatigue, machine replacement, 1,024 runs": (machine, 1024, steps),
        "fatigue, inventory, 64 runs": (shop, 64, 2 * steps),
    }
    for title, case in some(tiring.items(), quick):
        rows += learning_fatigue(title, repeats, *case)
    rows += on_colabs_versions(chosen.colab, quick, min(repeats, 3))
    problems = ("machine replacement", machine, 1024), ("inventory", shop, 256)
    for name, problem, runs in some(problems, quick):
        for size in some([runs, 16, 2], quick):
            title = f"`train`, {name}, {size:,} runs"
            rows += pure_training(title, problem, size, steps // 10, repeats)
    rows += deep_learning(16, 100 if quick else 25_000, min(repeats, 3))
    rows += many_levels(machine if quick else shop, repeats)
    rows += large_problem(10**5 // min(scale, 50), repeats)
    print()
    table(["work", "rival", "aaq", "rival", "aaq's speed", "first call: aaq / rival"], rows)


if __name__ == "__main__":
    main()
