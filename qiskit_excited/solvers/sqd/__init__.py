"""Sample-based quantum diagonalisation (SQD)."""
