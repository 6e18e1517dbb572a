"""From the table of an export to a checked `Log`."""
