from qiskit_excited.core.orbitals import Integrals as _Integrals
from qiskit_excited.molecules.nature import integrals_of


class Integrals(_Integrals):  # BRIDGE
    of = staticmethod(integrals_of)
