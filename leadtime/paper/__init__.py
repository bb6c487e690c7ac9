"""The audit of Wang and Yan (2006)."""
