"""Uses every public function once, and saves what came out to `tour.npz`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from helpers import random_informed_problem, random_problem, sweep

import aaq_jax as aaq
from aaq_jax.learners import QFunction, aware, fitted, linear, network
from aaq_jax.sweeps.layouts import Layout

KEY = jax.random.key(1)
machine, shop = aaq.envs.machine_replacement(), aaq.envs.inventory(capacity=5)
mixed, large = random_problem(0, 6, 5), aaq.envs.garnet(states=1100, actions=2)
half = jnp.float32(0.5)


def planning():
    for name, problem in ("dense", mixed), ("sparse", large):
        plan = aaq.solve(problem, 0.7)
        yield f"solve {name}", plan.value
        yield f"evaluate {name}", aaq.evaluate(problem, plan.recommendation, 1)

        def value(advice, adherence, problem=problem):
            return aaq.evaluate(problem, advice, adherence).mean()

        yield f"gradient {name}", jax.grad(value)(jnp.float32(problem.baseline), half)

    def optimum(problem, number):
        return aaq.solve(problem.replace(discount=number), number).value

    yield "solve traced", jax.jit(optimum)(mixed, half)
    q = jnp.arange(30, dtype=jnp.float32).reshape(6, 5)
    yield "operators", [f(mixed, q, half) for f in (aaq.adherence_operator, aaq.printed_operator)]
    yield "profile", aaq.profile(machine, [0.5]).marginal_value
    report = aaq.check_contraction(mixed, pairs=2, precision="float32")
    yield "check", [report.holds, report.max_ratio]
    aaq.plot.contraction(report)


def learning():
    def plane(task, weights, state, action):
        return weights @ jnp.array([1, state, action], weights.dtype)

    small = {"capacity": 2048, "gradient_steps": 2}
    own_function = QFunction(lambda task, key: jnp.zeros(3), plane)
    tabular = {
        "blind": "blind",
        "blackbox": "blackbox",
        "scheduled": aware(epsilon=optax.cosine_decay_schedule(0.5, 100), learn_baseline=True),
    }
    approximate = {
        "linear": fitted(q_function=linear(size=3), **small),
        "network": fitted(q_function=network(hidden=(4,)), **small),
        "own": fitted(q_function=own_function, **small),
    }
    items = aaq.envs.multi_item_inventory(2, capacity=5)
    cases = [
        (mixed, tabular, 2),
        (shop, approximate, 1),
        (machine, "aware", 32),
        (items, "aware", 1),
    ]
    for number, (problem, learners, seeds) in enumerate(cases):
        result = sweep(problem, learners=learners, seeds=seeds, steps=40, out=f"sweep-{number}")
        yield f"sweep {number}", aaq.load_sweep(f"sweep-{number}").curves()["estimated_value"]
    aaq.plot.sweep(result)

    def run(key, problem, number):
        return aaq.train(key, problem.replace(discount=number), number, "blind", steps=40).q

    keys = jax.vmap(jax.random.key)(jnp.arange(2))
    yield "train", jax.jit(jax.vmap(run, (0, None, None)))(keys, mixed, half)
    yield "curves", aaq.train(KEY, shop, 1, aware(step_size=half), steps=40, checkpoints=2).curves.q
    simulator = aaq.Simulator(aaq.envs.environment(machine), 10, 2, "first", rollouts=4)
    yield "simulator", sweep(simulator, seeds=1, steps=40).value


def people():
    informed, by_advice = random_informed_problem(0, cost=0.1), {0: 0.9, 1: half, 2: 0.2}

    def optimum(problem, cost):
        return aaq.solve(problem.replace(advice_cost=cost), by_advice).value

    yield "informed", [optimum(informed, 0.1), jax.jit(optimum)(informed, half)]
    kept = aaq.cost_profile(informed, by_advice)
    yield "cost profile", kept.gain
    aaq.plot.cost_profile(kept)
    learners = {"quiet": aaq.learners.blackbox(learn_silence=True)}
    yield "silence", sweep(informed, by_advice, learners=learners, seeds=1, steps=40).value


def humans():
    def act(key, load, observation, advice, habit):
        return aaq.human_action(key, advice, habit, 1 - load)

    def update(key, load, seen):
        return jnp.where(seen.recommended >= 0, (1 + load) / 2, load / 2)

    def value(tires):
        return aaq.solve(mixed, aaq.humans.fatigue(tires=tires)).value

    yield "fatigue", [value(0.5), jax.jit(value)(half)]
    trusting = aaq.humans.trust([0.2, 0.9])
    own = aaq.Human(lambda key: half, act, update, lambda load: load > 0.5, 2)
    yield "rollouts", aaq.evaluate(mixed, aaq.solve(mixed, 1).recommendation, own, rollouts=4)
    yield "trust", sweep(mixed, trusting, seeds=32, steps=40).value
    yield "train a human", [aaq.train(KEY, mixed, each, steps=40).q for each in (trusting, own)]


def own_loop():
    """Indices and numbers in JAX's default dtypes, as a user's code makes them."""
    state, advice, habit = jnp.arange(3)
    action = aaq.human_action(KEY, advice, habit, jnp.ones(()))
    for name in "aware", "blackbox", "fitted":
        learner, task = getattr(aaq.learners, name)(), aaq.make_task(shop)
        memory = learner.init(task, KEY)
        seen = aaq.Transition(state, advice, action, jnp.ones(()), state, state > 0, state + 15)
        memory = jax.jit(learner.update)(task, memory, seen)
        recommended = learner.recommend(task, memory, aaq.Situation(state, state, jnp.ones(()) / 9))
        yield f"own loop {name}", [memory.q[0, 1], recommended]


def observations():
    def step(key, place, action):
        return (place + jnp.where(action == 1, half, -half)).clip(-1, 1), place[0], False

    plane = aaq.Environment(lambda key: jax.random.uniform(key, (2,), jnp.float32), step)
    simulator = aaq.Simulator(plane, num_actions=2, baseline=lambda seen: seen[1] > 0, rollouts=8)
    human = aaq.humans.trust()
    result = sweep(simulator, human, grid={"hidden": [(4,)]}, seeds=1, steps=30)
    yield "dqn", [result.estimated_value.mean(), *result.policy().q([0.0, 0.5], 1)]


def logs():
    log = aaq.simulate(shop, 0.7, steps=2000, unadvised=0.1)
    for learner in "aware", "fitted":
        result = aaq.fit(log, learner=learner)
        yield f"fit {learner}", [result.adherence, result.value]
    aaq.plot.fit(result)
    rows = {name: column[:300] for name, column in log.items()} | {"person": np.arange(300) % 3}
    rows |= {name: np.isin(rows[name], [3, 4, 5]) * 1 for name in ("recommended", "action")}
    result = aaq.fit(rows, features=["state"], no_advice=0, discount=0.5, evaluate="always:1")
    yield "fit features", [result.adherence, result.value, len(result.rule.advise(rows))]
    aaq.plot.people(result)
    smooth = {"state_coordinates": [0, 1], "action_coordinates": [0, 1]}
    for name, options in ("aware", {}), ("fitted", {"baseline": "first"}), ("pooled", smooth):
        advisor = aaq.Advisor("ab", "xy", learner=name, **options)
        for _ in range(20):
            advisor.report(advisor.advise("a") or "x", 1.0, "b")
        advisor.save("advisor.npz")
        yield f"advisor {name}", aaq.Advisor.load("advisor.npz").adherence[1:]
    environment = aaq.envs.to_gymnasium(machine, 0.7)
    environment.reset(seed=0)
    yield "gymnasium", [environment.step(1)[0] for _ in range(9)]


if __name__ == "__main__":
    Layout.slowest_sound_step = 1.0  # as in the fixture untimed_layouts
    results = [
        *planning(),
        *learning(),
        *people(),
        *humans(),
        *own_loop(),
        *observations(),
        *logs(),
    ]
    np.savez("tour.npz", **{name: np.array(value, float) for name, value in results})
