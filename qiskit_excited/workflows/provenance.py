"""What a spectrum says of its origin: which work was classical, and what a device added."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean

from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.records import MeasurementRecord, SamplingRecord
from qiskit_excited.core.units import counted
from qiskit_excited.results.spectrum import Spectrum
from qiskit_excited.results.states import SpectrumState, active_space_energy
from qiskit_excited.runtime.interface import runner_of
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.run import primitives, trains_on_simulator

_note = partial(Code, severity=Severity.NOTE)
_DRY_RUN = _note(
    "dry-run",
    "This was a dry run for {backend}. Nothing was sent, and the energies come from a simulation "
    "with shot noise only.",
)
_REPLAY = Code(
    "replay",
    "This is a replay: {replayed:,} of its {jobs} came from the journal, run {date}.",
    Severity.CAUTION,
)
_MEASURED = _note("measured", "The {energies} were measured on {backend}.")
_SHOTS = _note("shots-taken", "{took} {shots:,} shots of {circuits} of {qubits} and {gates}.")
_REFITTED = _note(
    "circuits-refitted",
    "Shallow circuits were fitted to {states}; refit=False (--no-refit) sends the trained ones.",
)
_AS_TRAINED = _note("circuits-as-trained", "The trained circuits were sent as they are.")
_BY_QEOM = _note(
    "measured-by-qeom",
    "{method} found the states. Their energies are the roots of qEOM's equations, whose matrices "
    "were measured on the ground state.",
)
_NO_ZNE = _note(
    "zne-left-out",
    "ZNE was left out: within this budget, its shot noise would have cost the excitation energies "
    "more than it removes. The total energies keep a larger bias.",
)
_NOT_RUN = _note(
    "state-needs-no-shots",
    "A state whose energy needs no shots, such as one determinant, is not run.",
)
_SIMULATED = _note(
    "trained-on-simulator",
    "The states were found on this computer's simulator, which also gave their labels, own "
    "dipoles, variances and checks, and any value marked *.",
)
_SAMPLES = _note("samples", "The samples are {shots} from {origin}{valid}.")
_SUBSPACE = _note(
    "subspace",
    "Their subspace has {size}. The diagonalisation, and any growth, were done classically on this "
    "computer.",
)
_TOO_SMALL = _note("samples-untested", "This space is too small to tell whether samples help.")
_HELPED = _note(
    "samples-helped",
    "{when} samples helped: random bit strings left the states {size} higher on average.",
)
_NO_HELP = _note("samples-did-not-help", "{when} samples did not help: random bit strings {did}.")


def with_origin(spectrum: Spectrum, options: SolveOptions) -> Spectrum:
    """Add the notes of a measurement or of samples, and hand the spectrum to any journal."""
    runner = runner_of(options.sampler if options.entry.only_samples else options.estimator)
    run, notes = spectrum.run.copy(), []
    if runner is not None and runner.options.dry_run:
        run["dry_run"] = True
        notes.append(_DRY_RUN(backend=runner.compiler.chip.name))
    if "measurement" in run:
        energies = "uncorrected energies" if "correction" in run else "energies"
        notes += _measurement_notes(run["measurement"], options, energies, "dry_run" in run)
        if trains_on_simulator(options):
            spectrum = _with_simulated_marked(spectrum, primitives(options).is_sampled)
            notes.append(_SIMULATED())
    if "sampling" in run:
        scale = None if spectrum.energy_unit == "hartree" else options.scale
        run["sampling"] = record = _with_advantage(run["sampling"], spectrum.states, scale or 1)
        notes += [*_sample_notes(record), *_verdicts(record, spectrum.states, scale)]
    spectrum = replace(spectrum, run=run, diagnostics=(*spectrum.diagnostics, *notes))
    replay = runner and runner.end_solve(None if spectrum.stopped else spectrum.to_document())
    if not replay:
        return spectrum
    jobs = counted(replay["jobs"], "job")
    note = _REPLAY(replayed=replay["jobs_replayed"], jobs=jobs, date=replay["date"])
    return replace(
        spectrum, run={**run, "replay": replay}, diagnostics=(*spectrum.diagnostics, note)
    )


def _with_simulated_marked(spectrum: Spectrum, is_sampled: bool) -> Spectrum:
    """Have each state name those of its values that the device did not measure."""

    def marked(state: SpectrumState) -> SpectrumState:
        names = ["energy"] * (is_sampled and not state.energy_std)
        names += "s_squared", "variance", "dipole", "num_electrons", "character"
        if state.transition_dipole_std is None:
            names += "transition_dipole", "oscillator_strength"
            state = replace(state, oscillator_strength_std=None)
        return replace(state, simulated=tuple(n for n in names if getattr(state, n) is not None))

    ground = spectrum.ground_state and marked(spectrum.ground_state)
    return replace(spectrum, states=tuple(map(marked, spectrum.states)), ground_state=ground)


def _measurement_notes(
    record: MeasurementRecord, options: SolveOptions, energies: str, is_dry_run: bool
) -> Iterator[Diagnostic]:
    if circuits := [each for each in record["circuits"] if each["qubits"]]:
        if not is_dry_run:
            yield _MEASURED(energies=energies, backend=record["backend"])
        yield _SHOTS(
            took="The real run would take about" if is_dry_run else "That took",
            shots=record["shots"],
            circuits=counted(len(circuits), "circuit"),
            qubits="at most " * (len(circuits) > 1)
            + counted(max(c["qubits"] for c in circuits), "qubit"),
            gates=counted(max(each["two_qubit_gates"] for each in circuits), "two-qubit gate"),
        )
        refitted = sum(each["refitted"] for each in circuits)
        some = "" if refitted == len(circuits) else f"{refitted} of "
        yield _REFITTED(states=f"{some}the trained states") if refitted else _AS_TRAINED()
    if options.method is None and record.get("equations"):
        yield _BY_QEOM(method=options.method_name)
    if record["zne_left_out"]:
        yield _NO_ZNE()
    if len(circuits) < len(record["circuits"]):
        yield _NOT_RUN()


def _with_advantage(
    found: SamplingRecord, states: Sequence[SpectrumState], scale: float
) -> SamplingRecord:
    """SQD's record in the user's unit, with what the samples gained over random bit strings."""
    record, gains = found.copy(), _above(states, [state.control_energy for state in states])
    if (early := record["advantage_before_growth"]) is not None:
        record["advantage_before_growth"] = early * scale
    chance = _chance([state.method_error or 0 for state in states], scale)
    record["advantage"] = fmean(gains) if gains else None
    record["samples_helped"] = fmean(gains) > chance if gains else None
    return record


def _above(states: Sequence[SpectrumState], energies: Sequence[float | None]) -> list[float]:
    pairs = zip(states, energies, strict=True)
    return [energy - active_space_energy(state) for state, energy in pairs if energy is not None]


def _chance(
    missing: Sequence[float], scale: float, share: float = 0.2, least: float = 1e-4
) -> float:
    """An advantage below this share of the missing energy may be chance, or else is of no use."""
    return max(share * fmean(missing or [0]), least * scale)


def _sample_notes(record: SamplingRecord) -> Iterator[Diagnostic]:
    origins = [record["file"] or "the caller"] * record["has_given_samples"]
    if record["circuits"]:
        circuits = counted(record["circuits"], "circuit")
        origins.append(f"{circuits} ({record['kind_of_circuits']}) on {record['sampler']}")
    share = record["right_electrons"]
    yield _SAMPLES(
        shots=counted(record["shots"], "shot") if record["shots"] else "probabilities",
        origin=" and ".join(origins),
        valid="" if share is None else f"; {share:.1%} had the right electrons",
    )
    sampled, final = record["sampled_dimension"] or 0, record["dimension"]
    size = counted(sampled, "basis state") + " (its limit)" * bool(record["sampled_is_cut"])
    size += f", and was grown to {final:,}" * (final != sampled)
    yield _SUBSPACE(size=size + ", which is the whole space" * record["is_whole_space"])


def _verdicts(
    record: SamplingRecord, states: Sequence[SpectrumState], scale: float | None
) -> Iterator[Diagnostic]:
    def verdict(when: str, advantage: float, missing: Sequence[float]) -> Diagnostic:
        chance = _chance(missing, scale or 1)
        size = f"{abs(advantage):.2g}" if scale else f"{abs(advantage) * 1000:.2f} mHa"
        if advantage > chance:
            return _HELPED(when=when, size=size)
        did = f"brought the states {size} lower" if advantage < -chance else "did about as well"
        return _NO_HELP(when=when, did=did)

    if (advantage := record["advantage"]) is None:
        return
    has_grown = record["dimension"] != record["sampled_dimension"]
    if record["is_whole_space"] and not has_grown:
        yield _TOO_SMALL()
        return
    if has_grown and (early := record["advantage_before_growth"]) is not None:
        missing = _above(states, [state.sampled_energy for state in states])
        yield verdict("Before growth, the", early, missing)
    missing = [state.method_error or 0 for state in states]
    yield verdict("In the end, the" if has_grown else "The", advantage, missing)
