"""Error bars and autocorrelation spectra of Monte Carlo runs, for xarray and dask.

Importing the package registers the accessor `.autocorr`. The public names are listed in
`__init__.pyi`, and each loads on first use.
"""

import lazy_loader

from xautocorr import accessor, unpickling

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

accessor.register()
unpickling.register()
