"""Adherence and advice from a decision log."""
