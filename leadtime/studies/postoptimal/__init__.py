"""Post-optimal analysis: the slopes, ranges and dual prices of a proven optimum."""
