"""Programs, gates and Pauli sums."""
