"""Any finite MDP as a mathematical programme, solved by HiGHS."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
