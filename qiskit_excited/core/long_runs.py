from qiskit_excited.core.progress import progress_if_long, report_search as report_solver_stage  # MOVED
