"""The functions that a score needs and nobody asked for: propensities, outcomes and visits.

`cells.py` takes them from each state's own rows, and `cross_fitted.py` from models of features.
"""
