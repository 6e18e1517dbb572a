"""The plug-in estimator for a log with states: solve the MDP that its rows imply."""
