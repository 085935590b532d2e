"""The elements whose bonds follow the octet rule."""

VALENCE_ELECTRONS = {
    symbol: electrons
    for electrons, group in enumerate(("B", "C Si Ge", "N P As", "O S Se Te", "F Cl Br I"), 3)
    for symbol in group.split()
}


def is_covalent(symbol: str) -> bool:
    """Whether the element is hydrogen or follows the octet rule."""
    return symbol == "H" or symbol in VALENCE_ELECTRONS
