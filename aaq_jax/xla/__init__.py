"""All that is written for the XLA compiler's sake. It changes speed, never a result."""
