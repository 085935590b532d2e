from qiskit_excited.molecules.frames import Stretch  # MOVED  # noqa
