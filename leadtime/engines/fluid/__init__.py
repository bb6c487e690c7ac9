"""Bounds at any size: two relaxations that no policy can beat, and a simulated policy that they suggest."""
