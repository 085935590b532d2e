"""The ``qiskit-excited`` command."""
