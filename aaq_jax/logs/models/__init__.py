"""Regressions, classifiers and policies over features."""
