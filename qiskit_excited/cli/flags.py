"""The flags that the commands share."""

from collections.abc import Callable
from typing import Any, get_args

import click

from qiskit_excited.core.corrections import CORRECTIONS
from qiskit_excited.solvers.registry import METHODS, MapperName

DEFAULT_STATES = 4

_MOLECULE_FLAGS = ("file", "basis", "charge", "spin", "point_group", "symmetry_tolerance", "unit")
_SEARCH_FLAGS = (
    *_MOLECULE_FLAGS, "method", "active_space", "max_orbitals", "active_orbitals", "freeze_core",
    "optimize_orbitals", "correction", "multiplicity", "mapper", "ansatz", "tolerance", "seed",
    "json", "plot",
)  # fmt: skip
_COUNT = click.IntRange(min=1)
_POSITIVE = click.FloatRange(min=0, min_open=True)


class Numbers(click.ParamType):
    """Numbers with commas between them, each of its own type."""

    def __init__(self, form: str, *kinds: type) -> None:
        self.name, self._kinds = form, kinds

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[Any, ...]:
        try:
            parts = zip(self._kinds, value.split(","), strict=True)
            return tuple(kind(part) for kind, part in parts)
        except ValueError:
            self.fail(f"{value!r} is not of the form {self.name}.", param, ctx)


class _ActiveSpace(Numbers):
    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return "auto" if value.strip().lower() == "auto" else super().convert(value, param, ctx)


def _joined(ctx: Any, param: Any, values: tuple[str, ...]) -> str | None:
    return ",".join(values) if values else None


def _choice(flag: str, names: tuple[str, ...], meaning: str, **more: Any) -> Any:
    # The names go in the help text, where they do not push the other flags' texts aside.
    kind = click.Choice(names, case_sensitive=False)
    listed = f"{', '.join(names[:-1])} or {names[-1]}"
    return click.option(flag, type=kind, metavar="NAME", help=meaning.format(listed), **more)


def _joined_basis(ctx: Any, param: Any, values: tuple[str, ...]) -> str | None:
    """Each ``--basis`` for an element counts. Of those without an element, the last one does."""
    for_elements = [value for value in values if "=" in value or ":" in value]
    for_all = [value for value in values if value not in for_elements]
    return ",".join(for_all[-1:] + for_elements) if values else None


# fmt: off
_FLAGS = (
    click.argument("file"),
    click.option("--states", type=_COUNT, metavar="K",
                 help="How many states, with the ground state and of any spin: "
                      f"{DEFAULT_STATES} by default, or all if there are fewer."),
    _choice("--method", tuple(METHODS), "{}; the first by default.", default=next(iter(METHODS))),
    click.option("--basis", multiple=True, callback=_joined_basis, metavar="B",
                 help="A basis that comes with PySCF, or one for each element, as in "
                      "O=cc-pvdz,H=sto-3g; a Molden file's own, or else sto-3g, by default."),
    click.option("--charge", type=int, metavar="Q",
                 help="The total charge; the file's, or else 0, by default."),
    click.option("--spin", type=int, metavar="N",
                 help="N_alpha - N_beta; the file's, or else the lowest, by default."),
    click.option("--active-space", type=_ActiveSpace("E,O", int, int),
                 help="Keep E electrons in O orbitals; auto picks the orbitals for the states."),
    click.option("--max-orbitals", type=_COUNT, metavar="N",
                 help="The most orbitals that auto may pick; 8 by default."),
    click.option("--active-orbitals", multiple=True, callback=_joined, metavar="LIST",
                 help="Indices from 0 (3,4,6-8), a count for each irrep (A1:2,B1:2), "
                      "or atomic orbitals ('C 2pz,O 2p')."),
    click.option("--freeze-core", is_flag=True, help="Freeze each atom's noble-gas core."),
    click.option("--optimize-orbitals", is_flag=True,
                 help="Optimise the orbitals for the average of the states."),
    _choice("--correction", tuple(CORRECTIONS),
            "Add the correlation outside the active space: {}."),
    click.option("--nuclear-gradients", is_flag=True,
                 help="Add each state's gradient, and the nonadiabatic couplings."),
    click.option("--point-group", metavar="G",
                 help="Label states in this group, such as C2v; C1 for none."),
    click.option("--symmetry-tolerance", type=float, metavar="D",
                 help="How far from symmetric the geometry may be, in angstrom."),
    click.option("--multiplicity", type=_COUNT, metavar="M",
                 help="Only states with this 2S+1, such as 1 for singlets."),
    click.option("--irrep", metavar="NAME", help="Only states of this irrep, such as B1."),
    click.option("--unit", metavar="U",
                 help="Of the coordinates: angstrom or bohr; the file's, or else angstrom."),
    _choice("--mapper", get_args(MapperName), "{}."),
    click.option("--ansatz", metavar="NAME",
                 help="uccgsd or uccsd for vqd, ssvqe and projected; "
                      "adaptive, uccsd or compact for qeom and qse."),
    click.option("--tolerance", type=float, metavar="V",
                 help="The variance, in hartree^2, that a state must reach; "
                      "for sqd, the energy in hartree that it may lack."),
    click.option("--samples", metavar="PATH",
                 help="For sqd: bit strings measured elsewhere, as JSON counts, text or .npy. "
                      "The last bit is the first spin-up orbital."),
    click.option("--max-strings", type=_COUNT, metavar="N",
                 help="For sqd: the most strings of each spin in the subspace."),
    click.option("--max-memory", type=_POSITIVE, metavar="GB",
                 help="For sqd: grow the subspace within this much memory."),
    click.option("--no-growth", is_flag=True, help="For sqd: use the samples alone."),
    click.option("--batches", type=_COUNT, metavar="N",
                 help="For sqd: subspaces drawn from the samples in each round; 2 by default."),
    click.option("--seed", type=click.IntRange(min=0), metavar="N",
                 help="The same seed repeats a run."),
    click.option("--exact", is_flag=True, help="Add each state's error against FCI."),
    click.option("--json", metavar="PATH", help="Write the results; - is standard output."),
    click.option("--plot", metavar="PATH", help="Draw them in a .png, .svg or .pdf file."),
    click.option("--backend", metavar="NAME",
                 help="Run on a device: fake_fez is simulated, ibm_fez is real."),
    click.option("--shots", type=_COUNT, metavar="N",
                 help="For each circuit on the device; 10000 by default."),
    _choice("--mitigation", ("none", "readout", "zne"), "{}; the last by default."),
    click.option("--max-shots", type=_COUNT, metavar="N",
                 help="Stop before the whole run would take more shots."),
    click.option("--max-minutes", type=_POSITIVE, metavar="M",
                 help="Stop before the whole run would take more device time."),
    _choice("--train", ("device", "simulator"),
            "Where circuits are optimised: {}. The second takes minutes, and not hours."),
    click.option("--target-error", type=_POSITIVE, metavar="E",
                 help="The standard error to reach in each excitation energy, in hartree."),
    _choice("--mode", ("session", "batch", "job"), "How jobs queue: {}; the first by default."),
    click.option("--account", metavar="NAME", help="The saved IBM Quantum account to use."),
    click.option("--instance", metavar="NAME", help="The instance to bill, by name or CRN."),
    click.option("--journal", metavar="PATH",
                 help="Record each device job, so that a rerun pays for none twice. "
                      "A real backend keeps one by default."),
    click.option("--yes", is_flag=True, help="Do not ask before spending a real device's time."),
    click.option("--dry-run", is_flag=True,
                 help="Print what the device run would cost; send nothing."),
    click.option("--workers", type=_COUNT, metavar="N",
                 help="Solve a scan's points, or sqd's batches, in N local processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Solve them on a Dask cluster."),
)
# fmt: on


def shared_flags(command: Callable[..., int]) -> Callable[..., int]:
    """Give a command the fields of `Request` as its flags."""
    for flag in reversed(_FLAGS):
        command = flag(command)
    return command


def molecule_flags(command: Callable[..., int]) -> Callable[..., int]:
    """Give a command FILE, and those of the shared flags that say which molecule it holds."""
    return _with_flags(command, _MOLECULE_FLAGS)


def search_flags(command: Callable[..., int]) -> Callable[..., int]:
    """Give a command those of the shared flags that apply to a geometry search."""
    return _with_flags(command, _SEARCH_FLAGS)


def _with_flags(command: Callable[..., int], names: tuple[str, ...]) -> Callable[..., int]:
    # Each flag is known only as a decorator, so a throwaway command tells its name.
    for flag in reversed(_FLAGS):
        if click.command()(flag(lambda: 0)).params[0].name in names:
            command = flag(command)
    return command
