"""From the table of an export to a checked `Study`."""
