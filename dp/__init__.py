"""Finite MDPs: sparse stages, backward induction, policy evaluation and occupancy."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
