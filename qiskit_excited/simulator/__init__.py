"""A simulator that works on the basis states a circuit can reach."""
