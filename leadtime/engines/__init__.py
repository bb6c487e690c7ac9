"""The ways of solving a problem on one stock range, and the table that picks one."""
