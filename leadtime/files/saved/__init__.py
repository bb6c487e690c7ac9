"""Policies that another process can answer orders from. Each form packs itself into named arrays."""
