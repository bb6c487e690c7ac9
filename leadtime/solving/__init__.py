"""From a scenario to a proven solution."""
