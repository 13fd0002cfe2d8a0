"""Markov decision processes under risk and constraints, solved with a proved bound.

The public surface is listed in ``__init__.pyi``. Each name is imported when it is first used, so that
the command line starts without loading NumPy, pandas or Numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
