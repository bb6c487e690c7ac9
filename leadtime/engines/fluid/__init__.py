"""Bounds at any size: the LP over expected quantities, and a policy from its duals."""
