"""Excited states of molecules and qubit operators, on Qiskit's primitives."""

import lazy_loader

from qiskit_excited.core.pickling import _restore  # noqa: F401 - pickles look for it here

__version__ = "0.2.0"

# The exports are listed in `__init__.pyi`. Each is imported on first use, so that
# `qiskit-excited --help` imports no heavy library.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
