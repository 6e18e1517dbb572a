"""From a decision log to adherence and advice. Start at `analyse` in `analysis.py`.

    read → Log → Design → nuisances → scores → Estimate → checks → Fit, Rule

A *case* is what was known before a decision: a state, or a row of features. An *option* is an
advice or, in the last place, none; so `NO_ADVICE` (−1) indexes it. A *policy* has an option for
each row of the log.
"""
