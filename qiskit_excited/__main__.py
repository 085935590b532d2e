"""``python -m qiskit_excited`` is the ``qiskit-excited`` command."""

from qiskit_excited.cli.main import main

if __name__ == "__main__":
    main()
