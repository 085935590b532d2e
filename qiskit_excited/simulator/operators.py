"""A Pauli sum as a linear map on one sector: stored, made on the fly, or in product form.

The last serves a large sector that is nearly a product of two halves, such as the spin-up and
spin-down electrons. On the states of one half a Pauli string is a signed partial permutation, and
many strings give the same one. The operator is then ``H_a + H_b + sum_ij W_ij A_i B_j`` with a
small ``W``, and sparse products on one half do the work. They are done tile by tile of the `Grid`,
and part by part where symmetry makes ``W`` block-diagonal.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from qiskit_excited.circuits.paulis import PauliSum, distinct_strings
from qiskit_excited.core.bits import find_sorted, signs
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.numerics.compiled import kernel
from qiskit_excited.numerics.pauli_matrices import PauliMatrix, diagonal, multiply_stored
from qiskit_excited.simulator.grid import Grid, connected_parts, low_halves, typical_leak
from qiskit_excited.simulator.lanes import load, repeated, store
from qiskit_excited.simulator.sector import Sector

# A matrix with this few elements (6 MB) is too cheap to be worth a product form.
ALWAYS_STORED = 500_000
# Terms that cancel leave rounding errors, which must not count as couplings out of the sector.
_CUTOFF_OUTSIDE = 1e-10
# A round of a search asks for the energy, variance and gradients of one state in turn. So a long
# operator keeps its last product. Short ones are cheap, and too many to keep two vectors each.
_MIN_TERMS_TO_REMEMBER = 500
# As many as the vector registers hold with room to spare.
_LANES = 16


class SectorOperator:
    """An operator's block within a sector and, separately, its couplings out of the sector.

    At 12 bytes for a real element and its column, ``max_stored`` elements take about 0.5 GB.
    """

    def __init__(self, sector: Sector, operator: PauliSum, max_stored: float = 4e7) -> None:
        self.sector, self.operator, self._max_stored = sector, operator, max_stored
        self._elements = PauliMatrix(operator, sector.states, sector.table)
        self._last = b"", np.empty(0)

    def __call__(self, psi: np.ndarray) -> np.ndarray:
        """``P O psi``, where ``P`` projects on the sector."""
        if len(self.operator) < _MIN_TERMS_TO_REMEMBER:
            return self._multiply(psi)
        content, last = psi.tobytes(), self._last
        if content != last[0]:
            last = self._last = content, self._multiply(psi)
        return last[1].copy()

    def squared(self, psi: np.ndarray) -> np.ndarray:
        """``P O O psi`` for a Hermitian operator, with intermediate states outside the sector."""
        inside = self._multiply(self(psi))
        outside, leak = self.leak
        return inside + leak.conj().T @ (leak @ psi) if len(outside) else inside

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The real part of each diagonal element."""
        return diagonal(self.operator, self.sector.states)

    @cached_property
    def leak(self) -> tuple[np.ndarray, csc_array]:
        """The basis states outside that the operator reaches, and the matrix onto them."""
        if self.sector.is_full or self.stays_inside():
            return self.sector.states[:0], csc_array((0, len(self.sector)))
        return self._elements.outside(_CUTOFF_OUTSIDE)

    @cached_property
    def _multiply(self) -> Callable[[np.ndarray], np.ndarray]:
        """The fastest form that fits: a sparse matrix, a product form, or elements on the fly."""
        states = self.sector.states
        sample = states[:: max(1, len(states) // 64) | 1].copy()  # a rough count will do
        elements = len(self._elements.rows(sample)[2]) / len(sample) * len(states)
        product = ProductForm.build(states, self.operator) if elements > ALWAYS_STORED else None
        # One stored element takes about as long as 20 operations of a matrix product.
        if product and (product.flops < 20 * elements or elements > self._max_stored):
            return product
        if elements > self._max_stored:
            return self._elements.times
        rows, kind = self._elements.rows(), None if self.operator.is_real else complex
        return lambda psi: multiply_stored(rows, psi, np.zeros(len(psi), kind or psi.dtype))

    def stays_inside(self, min_states: int = 10_000) -> bool:
        """Whether a quick test shows that nothing leaks. It does not pay on a small sector."""
        grid = self.sector.gates.grid if len(self.sector) >= min_states else None
        cutoff = _CUTOFF_OUTSIDE * self._elements.largest_coupling
        return grid is not None and typical_leak(grid, self.operator, self) < cutoff


class _Entries(NamedTuple):
    """The elements of signed permutations on one half: each takes ``source`` to ``target``."""

    factor: np.ndarray
    target: np.ndarray
    source: np.ndarray
    sign: np.ndarray

    def where(self, chosen: np.ndarray) -> _Entries:
        return _Entries(*(each[chosen] for each in self))


class _Half:
    """The distinct signed permutations that some Pauli strings make on one half.

    Attributes:
        factor: Which permutation each string makes.
        sign: The sign with which it does.
        entries: The elements of all the permutations, by target and then by source.
    """

    def __init__(self, states: np.ndarray, x: np.ndarray, z: np.ndarray) -> None:
        x, z, string_of_term = distinct_strings(x, z)
        known: dict[bytes, int] = {}
        factors, string_signs = np.empty(len(x), np.intp), np.empty(len(x))
        flips = np.unique(x, return_index=True, return_counts=True)
        for flip, first, count in zip(*flips, strict=True):
            strings, rows = slice(first, first + count), find_sorted(states, states ^ flip) + 1
            # Entry r of a permutation is +-(1 + the row that it brings to r), or 0.
            table = rows * signs((states ^ flip) & z[strings, None])
            string_signs[strings] = np.sign(table[:, np.argmax(rows > 0)])
            table = (table * string_signs[strings, None]).astype(np.int32)
            factors[strings] = [known.setdefault(row.tobytes(), len(known)) for row in table]
        self.factor, self.sign = factors[string_of_term], string_signs[string_of_term]
        table = np.frombuffer(b"".join(known), np.int32).reshape(len(known), len(states))
        factor, target = np.nonzero(table)
        source, sign = np.abs(table[factor, target]) - 1, np.sign(table[factor, target])
        self.count = len(known)
        self.entries = _Entries(factor, target, source, sign).where(np.lexsort((source, target)))


class ProductForm:
    """A real operator on a sector, as matrix products on the tiles of a grid.

    Attributes:
        flops: The floating-point operations in one application.
    """

    def __init__(self, grid: Grid, operator: PauliSum) -> None:
        self._grid, self._column_rank = grid, grid.column_rank
        self._starts = np.append(0, np.cumsum(grid.heights * grid.widths))
        self._row_starts = self._starts[grid.row_tile] + grid.row_rank * grid.widths[grid.row_tile]
        index = self._row_starts[grid.row_of] + self._column_rank[grid.column_of]
        self._index = None if np.array_equal(index, np.arange(self._starts[-1])) else index
        qubits = operator.x | operator.z
        on_rows, on_columns = qubits & ~grid.mask != 0, qubits & grid.mask != 0
        self._left = _half_blocks(grid.rows, grid.row_tile, operator.select(~on_columns))
        right = operator.select(on_columns & ~on_rows)
        self._right = _half_blocks(grid.columns, grid.column_tile, right)
        elements = ([len(values) for *_, values in half] for half in (self._left, self._right))
        self.flops = 2.0 * sum(map(np.dot, elements, (grid.widths, grid.heights)))
        self._mixed = self._mixed_terms(operator.select(on_rows & on_columns))

    @classmethod
    def build(cls, states: np.ndarray, operator: PauliSum) -> ProductForm | None:
        """The form, or None if the operator is complex or the sector has no good split."""
        grid = _best_grid(states, operator) if operator.is_real else None
        return None if grid is None else cls(grid, operator)

    def __call__(self, psi: np.ndarray, part_flops: float = 5e7) -> np.ndarray:
        """Less arithmetic than ``part_flops`` takes milliseconds, and is not worth a thread."""
        if np.iscomplexobj(psi):
            return self(psi.real.copy(), part_flops) + 1j * self(psi.imag.copy(), part_flops)
        tiled = np.ascontiguousarray(psi, dtype=float)
        if self._index is not None:
            tiled = np.zeros(self._starts[-1])
            tiled[self._index] = psi
        # The parts are the same for any number of threads, and so is their rounding.
        num_parts = min(max(int(self.flops / part_flops), 1), 8)
        outs = np.zeros((num_parts, len(tiled)))

        def multiply(first: int, stop: int) -> None:
            for part in range(first, stop):
                self._multiply_halves(tiled, outs[part], part, num_parts)
                if self._mixed is not None:
                    pieces, tables = self._mixed
                    _multiply_product(tiled, pieces[part::num_parts].copy(), tables, outs[part])

        if num_parts > 1:
            in_parallel(multiply, num_parts)
        else:
            multiply(0, 1)
        out = outs.sum(axis=0) if num_parts > 1 else outs[0]
        return out if self._index is None else out[self._index]

    def _multiply_halves(
        self, tiled: np.ndarray, out: np.ndarray, part: int, num_parts: int
    ) -> None:
        """Fill one part of each tile's rows with the terms that act on one half alone."""
        tiles = zip(pairwise(self._starts), self._grid.widths, self._left, self._right, strict=True)
        for (begin, end), width, left, right in tiles:
            source, target = (each[begin:end].reshape(-1, width) for each in (tiled, out))
            first, stop = (len(source) * edge // num_parts for edge in (part, part + 1))
            by_right = _multiply_columns(right, source[first:stop].T.copy(), 0, width)
            np.add(_multiply_columns(left, source, first, stop), by_right.T, out=target[first:stop])

    def _mixed_terms(self, operator: PauliSum) -> tuple[np.ndarray, tuple[np.ndarray, ...]] | None:
        """What `_multiply_product` needs for the terms that act on both halves."""
        grid, mask = self._grid, self._grid.mask
        high = _Half(grid.rows, operator.x & ~mask, operator.z & ~mask)
        low = _Half(grid.columns, operator.x & mask, operator.z & mask)
        weights = np.zeros((high.count, low.count))
        np.add.at(weights, (high.factor, low.factor), operator.coeffs.real * high.sign * low.sign)
        rows, columns = np.nonzero(weights)
        parts = connected_parts(rows, columns, high.count, low.count)
        by_rows = _grouped(high.entries, grid.row_tile, parts[0])
        by_columns = _grouped(low.entries, grid.column_tile, parts[1])
        pieces, tables, used = [], list[list[np.ndarray]](), [0] * 7
        for key in sorted(by_rows.keys() & by_columns.keys()):
            (tile, source_tile, _), left, right = key, by_rows[key], by_columns[key]
            left = left.where(np.argsort(left.factor, kind="stable"))
            used_left, firsts = np.unique(left.factor, return_index=True)
            used_right, j = np.unique(right.factor, return_inverse=True)
            width, source_width = grid.widths[[tile, source_tile]]
            # Terms that join the same two columns, as all the diagonal ones do, share an element.
            targets, sources = self._column_rank[[right.target, right.source]]
            places, element = np.unique(targets * source_width + sources, return_inverse=True)
            num_weights, num_rows, _, num_pointers, num_elements, num_terms, _ = used
            edges = num_rows + np.append(firsts, len(left.factor))
            shared = source_width, width, num_pointers, num_terms, num_terms + len(j)
            for i, (first, stop) in enumerate(pairwise(edges)):
                pieces.append((first, stop, num_weights + i * len(used_right), *shared))
            tables.append(
                [
                    weights[np.ix_(used_left, used_right)].ravel(),
                    self._row_starts[np.stack((left.source, left.target), axis=1)],
                    left.sign,
                    num_elements + np.searchsorted(places // source_width, range(width + 1)),
                    places % source_width * _LANES,
                    np.stack((j, element), axis=1),
                    right.sign,
                ]
            )
            used = [count + len(table) for count, table in zip(used, tables[-1], strict=True)]
            lanes = _LANES * np.ceil(np.diff(edges) / _LANES).sum()
            # To copy an amplitude into a lane, or out of one, takes as long as four products there.
            self.flops += 2.0 * lanes * (len(places) + 4 * (width + source_width))
        if not pieces:
            return None
        kinds = zip(*tables, strict=True)
        types = float, np.uint32, float, np.uint32, np.uint32, np.uint32, float
        flat = (np.concatenate(each).astype(kind) for each, kind in zip(kinds, types, strict=True))
        return np.array(pieces, dtype=np.uint64), tuple(flat)


def _grouped(
    entries: _Entries, tiles: np.ndarray, parts: np.ndarray
) -> dict[tuple[int, ...], _Entries]:
    """The entries by their target's tile, their source's tile, and their part of the weights."""
    shape = tiles.max() + 1, tiles.max() + 1, parts.max(initial=0) + 1
    entries = entries.where(parts[entries.factor] >= 0)
    facts = tiles[entries.target], tiles[entries.source], parts[entries.factor]
    keys = np.ravel_multi_index(facts, shape)
    order = np.argsort(keys, kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    members = np.split(order, firsts[1:])
    listed = np.transpose(np.unravel_index(distinct, shape)).tolist()
    return {tuple(key): entries.where(chosen) for key, chosen in zip(listed, members, strict=False)}


def _half_blocks(states: np.ndarray, tiles: np.ndarray, operator: PauliSum) -> list[tuple]:
    """An operator on one half, as a matrix in compressed rows within each tile."""
    return [PauliMatrix(operator, states[tiles == tile]).rows() for tile in range(tiles.max() + 1)]


def _best_grid(states: np.ndarray, operator: PauliSum) -> Grid | None:
    """The split with the fewest rows and columns, among blocked and interleaved spins."""

    def halves(mask: int) -> list[int]:
        return [len(np.unique(states & half)) for half in (np.uint64(mask), ~np.uint64(mask))]

    mask = min([*low_halves(operator.num_qubits), 0x5555555555555555], key=lambda m: sum(halves(m)))
    grid, qubits = Grid(states, mask), operator.x | operator.z
    mixed = operator.select((qubits & grid.mask != 0) & (qubits & ~grid.mask != 0))
    strings = [len(distinct_strings(mixed.x & m, mixed.z & m)[0]) for m in (grid.mask, ~grid.mask)]
    # The mixed terms' dense weights may take 0.3 GB, and a half's permutations half that. Each pair
    # of tiles is multiplied by itself; D2h gives eight tiles.
    fits = max(len(grid.rows), len(grid.columns), *strings) <= 6000
    return grid if fits and len(grid.heights) <= 64 and grid.size <= 16 * len(states) else None


@kernel
def _multiply_columns(matrix: tuple, source: np.ndarray, first: int, stop: int) -> np.ndarray:
    """Rows ``first`` to ``stop`` of ``matrix @ source``, for a real matrix in compressed rows."""
    (pointers, columns, values), width = matrix, source.shape[1]
    out = np.zeros((stop - first, width))
    if width < _LANES:
        for row in range(first, stop):
            for entry in range(pointers[row], pointers[row + 1]):
                for column in range(width):
                    out[row - first, column] += values[entry] * source[columns[entry], column]
        return out
    strip = np.empty((len(source), _LANES))  # small enough to stay in the cache
    for wanted in range(0, width, _LANES):
        begin, zeros = min(wanted, width - _LANES), repeated(0.0, _LANES)
        for row in range(len(source)):
            store(strip, row * _LANES, load(source, row * width + begin, zeros))
        for row in range(first, stop):
            total = zeros
            for entry in range(pointers[row], pointers[row + 1]):
                factor = repeated(values[entry], _LANES)
                total = total + factor * load(strip, columns[entry] * _LANES, total)
            store(out, (row - first) * width + begin, total)
    return out


@kernel
def _multiply_product(
    tiled: np.ndarray, pieces: np.ndarray, tables: tuple, out: np.ndarray
) -> None:
    """Add some A_i of ``sum_ij weights[i, j] A_i tiled B_j^T``, for signed permutations A and B.

    For one i, the sum over j is a sparse matrix on the columns. The rows that A_i reaches are
    copied side by side, `_LANES` at a time, and go through that matrix together.

    A piece is one A between two tiles. It gives its first and stop row entry, where its weights
    begin, the source's and the target's width, where the target's column bounds begin, and its
    first and stop term. The tables list the weights; each row entry's source and target start,
    and its sign; the bounds of each column's elements, and each element's source column; and for
    each term its j, its element, and its sign.
    """
    weights, row_entries, row_signs, bounds, sources, terms, term_signs = tables
    lanes = np.uint64(_LANES)
    for piece in range(len(pieces)):
        first, stop, own_weights, source_width, width, own, first_term, stop_term = pieces[piece]
        first_element = bounds[own]
        elements = np.zeros(stop_term - first_term)
        for term in range(first_term, stop_term):
            weight = weights[own_weights + terms[term, 0]]
            elements[terms[term, 1]] += term_signs[term] * weight
        gathered, mixed = np.zeros(source_width * lanes), np.empty(width * lanes)
        for begin in range(first, stop, lanes):
            count = min(lanes, stop - begin)
            for lane in range(count):
                source = row_entries[begin + lane, 0]
                for column in range(source_width):
                    gathered[column * lanes + lane] = tiled[source + column]
            for column in range(width):
                total = repeated(0.0, _LANES)
                for entry in range(bounds[own + column], bounds[own + column + np.uint64(1)]):
                    factor = repeated(elements[np.uint64(entry - first_element)], _LANES)
                    total = total + factor * load(gathered, sources[entry], total)
                store(mixed, column * lanes, total)
            for lane in range(count):
                target, sign = row_entries[begin + lane, 1], row_signs[begin + lane]
                for column in range(width):
                    out[target + column] += sign * mixed[column * lanes + lane]
