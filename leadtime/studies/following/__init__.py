"""Follows anyone's policy through a problem's own steps, to find what it earns and where it loses."""
