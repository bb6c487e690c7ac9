"""Questions asked of a scenario that take several solves."""
