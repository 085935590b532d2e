"""The states' energies at each step of a geometry search."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.reports.figures import COLOURS, LABEL_POINTS, new_figure, open_frame
from qiskit_excited.reports.files import PathLike
from qiskit_excited.results.geometry_step import GeometryStep

_SPIN_LETTERS = {1: "S", 2: "D", 3: "T", 4: "Q"}


def plot_steps(steps: Sequence[GeometryStep], title: str, path: PathLike | None) -> Figure:
    """A line for each root of each spin, and rings on the states that are followed."""
    lines: dict[tuple[int | None, int], list[tuple[int, float]]] = defaultdict(list)
    followed = []
    for place, step in enumerate(steps):
        ranks: Counter[int | None] = Counter()
        for index, (energy, spin) in enumerate(
            zip(step.energies, step.multiplicities, strict=True)
        ):
            point = place, (energy - steps[0].energies[0]) * EV_PER_HARTREE
            lines[spin, ranks[spin]].append(point)
            ranks[spin] += 1
            followed += [point] * (index in step.followed)
    with new_figure(path, (8, 5.2), title) as figure:
        axes = open_frame(figure.subplots())
        for index, ((spin, rank), points) in enumerate(lines.items()):
            # Only the ground state's spin counts from 0: S0, S1 and T1.
            number = rank + (spin != steps[0].multiplicities[0] or spin == 3)
            letter = _SPIN_LETTERS.get(spin or 0)
            label = f"{letter}$_{{{number}}}$" if letter else f"2S+1 = {spin}, root {rank + 1}"
            axes.plot(
                *zip(*points, strict=True), ".-", color=COLOURS[index % len(COLOURS)], label=label
            )
        axes.plot(
            *zip(*followed, strict=True), "o", color="0.2", mfc="none", ms=8, label="followed"
        )
        axes.set(xlabel="Step", ylabel="Above the lowest state at the start, uncorrected (eV)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        figure.legend(loc="outside right center", frameon=False, fontsize=LABEL_POINTS)
    return figure
