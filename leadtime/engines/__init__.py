"""The ways to solve a problem, one to a folder, and the table that picks one."""
