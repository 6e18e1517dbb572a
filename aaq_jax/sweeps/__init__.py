"""Many runs of many learners against a simulated human."""
