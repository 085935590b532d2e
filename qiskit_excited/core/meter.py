from qiskit_excited.core.estimates import error_text  # MOVED  # noqa: F401
from qiskit_excited.core.shots import MAX_SHOTS, budget_shared, check_shots  # MOVED  # noqa: F401
