"""Small tools that know nothing of advice: checks, types, random draws, archives and display."""
