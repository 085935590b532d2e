"""The methods, each an ``Eigensolver``."""
