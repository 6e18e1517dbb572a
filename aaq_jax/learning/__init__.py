"""Learners: triples of pure functions over an immutable memory."""
