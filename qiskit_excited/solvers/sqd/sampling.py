"""Where a run's bit strings come from: the user, the user's circuits, or our own circuits."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.core.bits import gather_bits
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import orbital_info
from qiskit_excited.core.progress import report_stage
from qiskit_excited.evaluation.bit_strings import BitStringSource
from qiskit_excited.fermions.ci_vector import spin_strings
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.task import Task
from qiskit_excited.solvers.sqd.circuits import checked_circuits, evolution_circuits, lucj_circuits
from qiskit_excited.solvers.sqd.samples import Samples, SamplesLike, read_samples
from qiskit_excited.solvers.sqd.screening import Screened

_OWN = "your own"
_WRONG_ELECTRONS = Code(
    "samples-with-wrong-electrons",
    "no sample has the problem's {wanted[0]} up and {wanted[1]} down electrons; they have "
    "{means[0]:.1f} and {means[1]:.1f} on average. All are repaired towards the low "
    "configurations, but check the charge, the spin, and that the right half of a bit string is "
    "spin up",
)


class Sampling(NamedTuple):
    """A run's bit strings.

    Attributes:
        samples: In the order of the problem's orbitals.
        order: The bit that each of theirs has outside, where an FCIDUMP's own order holds.
        record: What the output is to say of them.
    """

    samples: Samples
    order: Sequence[int]
    circuits: Sequence[QuantumCircuit]
    record: dict[str, Any]

    @property
    def is_users(self) -> bool:
        """Whether the user chose the order of the bits."""
        return bool(self.record["has_given_samples"]) or self.record["kind_of_circuits"] == _OWN

    def counts(self) -> dict[str, float]:
        """As `sampled` would take them again."""
        masks = gather_bits(self.samples.bit_strings, np.argsort(self.order).tolist())
        values = self.samples.counts.astype(float if self.samples.shots is None else int)
        pairs = zip(masks.tolist(), values.tolist(), strict=True)
        return {f"{mask:0{len(self.order)}b}": value for mask, value in pairs}


def sampled(
    task: Task,
    screened: Screened,
    source: BitStringSource,
    given: SamplesLike | None,
    given_circuits: Any,
) -> Sampling:
    """The user's samples, those of the user's circuits, both, or else those of our circuits."""
    system = task.system
    is_users = given is not None or given_circuits is not None
    order = (
        _outside_order(system, is_users=is_users) if system else range(task.hamiltonian.num_qubits)
    )
    parts = [] if given is None else [read_samples(given, len(order))]
    circuits, kind = [], None
    if given_circuits is not None:
        circuits, kind = checked_circuits(given_circuits, len(order)), _OWN
    elif given is None and system is None:
        circuits, kind = evolution_circuits(task.hamiltonian, screened.references), "time evolution"
    elif given is None and system is not None:
        report_stage("Making circuits")
        circuits, amplitudes = lucj_circuits(system, screened.lowest, screened.references, source)
        kind = f"LUCJ from {amplitudes}"
    if circuits:
        parts.append(Samples.of(source.sample(circuits)))
    samples = Samples.pooled(parts)
    if is_users:
        samples = Samples.of(gather_bits(samples.bit_strings, order), samples.counts)
    record = {
        "sampler": source.name if circuits else None,
        "circuits": len(circuits),
        "kind_of_circuits": kind,
        "has_given_samples": given is not None,
        "file": os.fspath(given) if isinstance(given, str | os.PathLike) else None,
        "shots": samples.shots,
        "distinct_samples": len(samples.bit_strings),
        "right_electrons": None if system is None else _share_with_electrons(samples, system),
    }
    return Sampling(samples, order, circuits, record)


def _outside_order(system: ElectronicSystem, *, is_users: bool) -> list[int]:
    """Loading an FCIDUMP sorts its orbitals, which whoever measured elsewhere cannot have known."""
    info, size = orbital_info(system.problem), system.num_orbitals
    in_file = info.file_order if info else None
    if in_file == () and is_users:
        raise InputError(
            "samples and circuits count an FCIDUMP's own orbitals, but this problem is in the "
            "Hartree-Fock orbitals that replaced them; use solve with all of the file's orbitals, "
            "and with no active space"
        )
    return [place + offset for offset in (0, size) for place in in_file or range(size)]


def _share_with_electrons(samples: Samples, system: ElectronicSystem) -> float:
    """The share of the shots that need no repair, with a warning if there are none."""
    up, down = map(np.bitwise_count, spin_strings(samples.bit_strings, system.num_orbitals))
    is_right = (up == system.particles[0]) & (down == system.particles[1])
    if not is_right.any():
        means = [float(np.average(each, weights=samples.counts)) for each in (up, down)]
        report(_WRONG_ELECTRONS(wanted=list(system.particles), means=means))
    return float(np.average(is_right, weights=samples.counts))
