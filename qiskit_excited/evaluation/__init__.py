"""What a solver may ask about a state, answered exactly or by primitives."""
