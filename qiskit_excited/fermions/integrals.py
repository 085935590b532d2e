from qiskit_excited.core.orbitals import Integrals as _Integrals
from qiskit_excited.fermions.operators import NEGLIGIBLE  # noqa  # MOVED
from qiskit_excited.fermions.operators import spin_squared  # noqa  # MOVED
from qiskit_excited.molecules.nature import integrals_of


class Integrals(_Integrals):  # BRIDGE
    of = staticmethod(integrals_of)
