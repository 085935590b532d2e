"""``python -m qiskit_excited`` is the ``qiskit-excited`` command."""

from .cli.main import main

if __name__ == "__main__":
    main()
