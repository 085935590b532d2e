"""Excitation energies against QUEST's best estimates, and the time beside PySCF's own solver.

    python benchmarks/quest.py PATH_OF_QUESTDB [MOLECULE ...] [--states K] [--singlets] [--no-peer]

Every molecule gets the same command. Without names, it runs those of docs/measurements.md.
"""

import argparse
import json
import re
import statistics
import sys
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from common import in_process

from qiskit_excited.core.units import EV_PER_HARTREE

MOLECULES = (
    "water hydrogen_sulfide nitroxyl formaldehyde thioformaldehyde methanimine ethylene ketene "
    "diazomethane formamide acetaldehyde cyclopropene butadiene furan pyridine benzene"
)
BASIS = "aug-cc-pvdz"
# The mean counts this many of the lowest excited singlets of each molecule, and as many triplets.
COUNTED_PER_SPIN = 2
OUTLIER_EV = 0.3
# In eV: the members of a degenerate level count as one state.
SAME_LEVEL = 0.002


class Level(NamedTuple):
    multiplicity: int
    irrep: str
    energy: float
    character: str
    doubt: str | None = None


def best_estimates(database, name):
    """The vertical excitations from the ground state, lowest first."""
    (path,) = (p for p in database.glob("data/json/MAIN/*.json") if p.stem.lower() == name)
    levels = []
    for row in json.loads(path.read_text()):
        is_emission = "[F]" in row["State"] or "FL" in str(row.get("Special ?"))
        if not is_emission and row.get("TBE/AVTZ") is not None:
            irrep = re.sub(r"[\^_{} ]", "", row["State"])[1:].replace("''", '"')
            levels.append(Level(row["Spin"], irrep, row["TBE/AVTZ"], row["Type"].strip()))
    return sorted(levels, key=lambda level: level.energy)


def geometry(database, name):
    """The ground state's; the others of a molecule have higher numbers."""
    folder = database / "geometries/xyz"
    return next(p for p in (folder / f"{name}.xyz", folder / f"{name}_1.xyz") if p.exists())


def our_levels(spectrum):
    levels = []
    for state in spectrum["states"][1:]:
        energy = state["excitation_energy"] * EV_PER_HARTREE
        alike = [level.energy for level in levels if level.multiplicity == state["multiplicity"]]
        if not alike or energy - alike[-1] > SAME_LEVEL:
            label = (state["character"] or {}).get("label") or "-"
            levels.append(
                Level(state["multiplicity"], state["irrep"], energy, label, state["doubt"])
            )
    return levels


def paired(ours, best):
    """Each of our levels with QUEST's of the same rank, or None where it lists none.

    Ranks count within a spin and irrep. In a group with degenerate irreps, whose names are not
    those of our subgroup, they count within a spin.
    """
    by_irrep = not any(re.match(r"[ET]|\\", level.irrep) for level in best)

    def kind(level):
        return level.multiplicity, level.irrep if by_irrep else None

    waiting = list(best)
    for level in ours:
        match = next((other for other in waiting if kind(other) == kind(level)), None)
        if match is not None:
            waiting.remove(match)
        yield level, match


def report_states(name, spectrum, best):
    """Print each state, and return the errors: all of them, and those that count."""
    pairs, ranks, errors, counted = list(paired(our_levels(spectrum), best)), Counter(), {}, {}
    for level, match in pairs:
        ranks[level.multiplicity] += 1
        line = f"  {level.multiplicity}{level.irrep:4} {level.character:16} {level.energy:6.2f}"
        if match is None:
            print(f"{line}  not listed")
            continue
        label = f"{name} {match.multiplicity}{match.irrep} ({match.character})"
        errors[label] = error = level.energy - match.energy
        if is_counted := ranks[level.multiplicity] <= COUNTED_PER_SPIN:
            counted[label] = error
        remarks = " (not counted)" * (not is_counted) + f" flagged: {level.doubt}" * bool(
            level.doubt
        )
        print(f"{line} {match.energy:6.2f} {error:+6.2f}  {match.character}{remarks}")
    matches = [match for _, match in pairs if match]
    for level in best:
        if level not in matches and level.energy < max(match.energy for match in matches):
            print(f"  lower in QUEST: {level.multiplicity}{level.irrep} at {level.energy:.2f}")
    return errors, counted


def report_times(spectrum, timing, memory, job):
    """Run the peer if there is a job for it, print both times, and return them."""
    line = f"  {timing.cpu:.0f} s of CPU, {timing.wall:.0f} s on the clock, {memory / 1e9:.1f} GB"
    if job is None:
        print(line, flush=True)
        return None
    script = Path(__file__).with_name("quest_peer.py")
    gaps, peer, _ = in_process([sys.executable, script], job)
    ours = [state["excitation_energy"] for state in spectrum["states"]]
    apart = max(abs(a - b) for a, b in zip(ours, gaps, strict=False)) * EV_PER_HARTREE
    ratio = timing.cpu / peer.cpu
    print(
        f"{line}; PySCF's solver {peer.cpu:.0f} s, ratio {ratio:.2f}; {apart:.3f} eV apart",
        flush=True,
    )
    return timing.cpu, peer.cpu


def summarise(title, errors):
    sizes = [abs(error) for error in errors.values()]
    mean, signed = statistics.mean(sizes), statistics.mean(errors.values())
    print(
        f"{title}: {len(sizes)} states, mean {mean:.3f} eV ({signed:+.3f}), worst {max(sizes):.2f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("database", type=Path, help="a checkout of github.com/pfloos/QUESTDB")
    parser.add_argument("molecules", nargs="*", default=MOLECULES.split())
    parser.add_argument("--states", type=int, default=5)
    parser.add_argument("--singlets", action="store_true", help="only those, and without the peer")
    parser.add_argument("--no-peer", action="store_true", help="leave out PySCF's own solver")
    given = parser.parse_args()
    errors, counted, times = {}, {}, []
    options = ("--multiplicity", 1) if given.singlets else ()
    given.no_peer |= given.singlets
    for name in given.molecules:
        path, best = geometry(given.database, name), best_estimates(given.database, name)
        best = [level for level in best if level.multiplicity == 1 or not given.singlets]
        command = [sys.executable, "-m", "qiskit_excited", "solve", path]
        spectrum, timing, memory = in_process(
            [*command, "--states", given.states, *options, "--json", "-"]
        )
        averaged, orbitals = spectrum["run"]["optimization"]["averaged"], spectrum["orbitals"]
        electrons = round(sum(orbital["occupation"] for orbital in orbitals))
        total = sum(block["states"] for block in averaged)
        print(f"{name}: ({electrons}e,{len(orbitals)}o), {total} states averaged")
        for note in spectrum["run"]["notes"]:
            if "leaves out" in note:
                print(f"  warned: {note}")
        for every, found in zip(
            (errors, counted), report_states(name, spectrum, best), strict=True
        ):
            every |= found
        job = {"path": str(path), "basis": BASIS, "states": given.states, "averaged": averaged}
        times.append(report_times(spectrum, timing, memory, None if given.no_peer else job))
    summarise("Up to two singlets and two triplets each", counted)
    summarise("All that QUEST lists", errors)
    outliers = [
        f"{label} {error:+.2f}" for label, error in errors.items() if abs(error) > OUTLIER_EV
    ]
    print(f"Beyond {OUTLIER_EV} eV: {', '.join(outliers) or 'none'}")
    if not given.no_peer:
        ours, peer = map(sum, zip(*times, strict=True))
        print(f"In all {ours:.0f} s against {peer:.0f} s, a ratio of {ours / peer:.2f}")


if __name__ == "__main__":
    main()
