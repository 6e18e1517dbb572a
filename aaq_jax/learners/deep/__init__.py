"""`dqn`: deep Q-learning, with the paper's target or either of its rivals.

learner.py   the three functions, and the gradient step
values.py    what the network's outputs mean, and the targets
habits.py    the habit of a Human who may have their own
scales.py    the running scales of observations and rewards
"""
