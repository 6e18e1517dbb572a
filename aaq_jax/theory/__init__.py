"""Checks of the theory."""
