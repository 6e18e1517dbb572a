"""The cross-fitted, doubly robust estimator for a log with features."""
