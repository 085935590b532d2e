"""The fixtures that write an input file and diagonalise a problem."""

from test.molecules.conftest import spectrum, write  # noqa: F401
