"""From an abstract circuit to a backend's native gates, on a fixed set of physical qubits."""
