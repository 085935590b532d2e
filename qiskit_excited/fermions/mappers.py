from qiskit_excited.fermions.ansatz import shallowest_system  # noqa  # MOVED
from qiskit_excited.fermions.nature import named_mapper  # noqa  # MOVED
