"""Exact answers for a known problem."""
