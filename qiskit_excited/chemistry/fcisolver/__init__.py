"""`PySCFSolver`, and the parts of PySCF's ``fcisolver`` protocol."""
