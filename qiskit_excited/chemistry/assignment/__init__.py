"""What a chemist reads of states and orbitals: character, terms, and files for a viewer."""
