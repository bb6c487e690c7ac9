"""The full model without storing it: a few periods' values in memory, and each policy recomputed when needed."""
