"""qEOM and QSE: excited states from excitation operators that act on one ground state."""
