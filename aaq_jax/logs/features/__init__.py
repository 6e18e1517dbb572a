"""Logs whose cases have features in place of states. scikit-learn is imported only to learn."""
