"""The tables of nuclear gradients and nonadiabatic couplings, with a row for each atom."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qiskit_excited.reports.table import Column, Table, number
from qiskit_excited.results.spectrum_state import Coupling, PerAtom, SpectrumState


def force_tables(
    states: Sequence[SpectrumState], couplings: Sequence[Coupling] | None, run: Mapping[str, Any]
) -> Iterator[Table]:
    """Nothing for a spectrum without them."""
    symbols = run.get("atoms")
    symbols = [str(symbol) for symbol in symbols] if isinstance(symbols, list) else []
    gradients = {f"#{index}": state.nuclear_gradient for index, state in enumerate(states)}
    yield from _table("Nuclear gradients, dE/dR", "State", "Ha/bohr", gradients, symbols)
    pairs = {"#{} #{}".format(*each.states): each.derivative for each in couplings or ()}
    title = "Nonadiabatic couplings, <i|d j/dR>, each up to a sign"
    yield from _table(title, "States", "1/bohr", pairs, symbols)


def atom_labels(symbols: Sequence[str]) -> list[str]:
    """Each atom's place in the input, counted from 1, and its symbol."""
    return [f"{place} {symbol}".strip() for place, symbol in enumerate(symbols, 1)]


def axis_columns(vectors: PerAtom, unit: str) -> list[Column]:
    """A column each for x, y and z."""
    axes = zip("xyz", zip(*vectors, strict=True), strict=True)
    return [Column(name, unit, [number(value, ".6f") for value in values]) for name, values in axes]


def _table(
    title: str, owner: str, unit: str, arrays: Mapping[str, PerAtom | None], symbols: list[str]
) -> Iterator[Table]:
    rows = [
        ("" if atom else name, label, vector)
        for name, array in arrays.items()
        if array
        for atom, (label, vector) in enumerate(
            zip(atom_labels(symbols + [""] * len(array)), array, strict=False)
        )
    ]
    if rows:
        names, atoms, vectors = zip(*rows, strict=True)
        keys = Column(owner, "", names, is_text=True), Column("Atom", "", atoms, is_text=True)
        yield Table(title, keys, axis_columns(vectors, unit))
