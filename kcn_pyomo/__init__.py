"""Certified-optimal cache placement in networks of queues, as Pyomo blocks.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that the command
line starts without Pyomo.
"""

import importlib
import sys

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


if "pyomo.environ" in sys.modules:  # otherwise the first block registers the solver "kcn"
    importlib.import_module("kcn_pyomo.embedding.pyomo_plugin")
