from qiskit_excited.reports.scan_tables import *  # MOVED
