"""From a decision log to adherence and advice."""
