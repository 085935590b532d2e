"""The parts from which the methods find the k lowest states."""
