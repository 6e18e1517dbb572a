"""Checks of the declared design against the log. Each passes, or blocks what it doubts."""

LEVEL = 0.001
"""A sound log passes a dozen checks, so each must seldom fail it."""

ASSUMPTION_LEVEL = 0.01
"""For what the user only assumed, and for rows that they chose to leave out."""

FEW = 0.02
"""A share of the rows, or a spread in one, that is too small to bias an estimate much."""
