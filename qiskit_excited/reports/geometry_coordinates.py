from qiskit_excited.reports.geometry_tables import *  # MOVED
