"""The values of a policy, and the rule that is learned, for each kind of log: see `Valuer`."""
