"""The rules of a cycle, the measures, and the problem with its features."""
