from qiskit_excited.solvers.states import SelectedStates  # MOVED  # noqa
from qiskit_excited.solvers.result import selected_result  # MOVED  # noqa
from qiskit_excited.solvers.result import joined_results  # MOVED  # noqa
