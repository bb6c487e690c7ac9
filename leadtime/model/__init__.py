"""The inventory model as an MDP, and its fast reduction."""
