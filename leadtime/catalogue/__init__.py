"""Many products that share a budget and other limits."""
