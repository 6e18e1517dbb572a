"""An Advisor, which runs a learner beside real people."""
