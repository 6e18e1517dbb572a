"""`dqn`: deep Q-learning, with the paper's target or either of its rivals.

learner.py   the three functions, and the gradient step
values.py    what the network's outputs mean, and the targets
scales.py    the running scales of observations and rewards
"""
