from qiskit_excited.reports.files import *  # MOVED
