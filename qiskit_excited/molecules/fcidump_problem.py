from qiskit_excited.molecules.fcidump_orbitals import *  # MOVED  # noqa
