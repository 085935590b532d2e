"""The flags that the commands share, and the groups in which ``--help`` lists them."""

from collections.abc import Callable
from typing import Any, get_args

import click

from qiskit_excited.core.corrections import CORRECTIONS
from qiskit_excited.solvers.registry import DEFAULT_METHOD, METHODS, MapperName

DEFAULT_STATES = 4

_MOLECULE_FLAGS = (
    "file", "basis", "charge", "spin", "point_group", "symmetry_tolerance", "unit", "verbose",
)  # fmt: skip
_SEARCH_FLAGS = (
    *_MOLECULE_FLAGS, "method", "active_space", "max_orbitals", "active_orbitals", "freeze_core",
    "optimize_orbitals", "correction", "multiplicity", "mapper", "ansatz", "tolerance", "seed",
    "json", "plot",
)  # fmt: skip
# The flags of single commands that belong to a shared group.
_OWN_FLAGS = {
    "States": ("states",),
    "Output": ("csv", "plot_unit", "plot_growth", "molden", "xyz", "trajectory"),
}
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
_GROUPS = {
    "States": (
        click.option("--states", type=_COUNT, metavar="K",
                     help="How many states, with the ground state. "
                          f"Default: {DEFAULT_STATES}, or all if there are fewer."),
        click.option("--multiplicity", type=_COUNT, metavar="M",
                     help="Only states with this 2S+1, such as 1 for singlets. Default: any."),
        click.option("--irrep", metavar="NAME",
                     help="Only states of this irrep, such as B1. Default: any."),
    ),
    "Molecule": (
        click.argument("file"),
        click.option("--charge", type=int, metavar="Q",
                     help="The total charge. Default: the file's, or 0."),
        click.option("--spin", type=int, metavar="N",
                     help="N_alpha - N_beta. Default: the file's, or the lowest."),
        click.option("--unit", metavar="U",
                     help="angstrom or bohr. Default: the file's, or angstrom."),
        click.option("--point-group", metavar="G",
                     help="Label states in this group, such as C2v; C1 for none. "
                          "Default: the largest subgroup of D2h."),
        click.option("--symmetry-tolerance", type=float, metavar="D",
                     help="How far from symmetric the geometry may be, in angstrom. "
                          "Default: 0.00026."),
    ),
    "Model": (
        click.option("--basis", multiple=True, callback=_joined_basis, metavar="B",
                     help="A basis of PySCF, or one for each element, as in O=cc-pvdz,H=sto-3g. "
                          "Default: the accurate recipe in a diffuse basis, or a Molden file's."),
        click.option("--active-space", type=_ActiveSpace("E,O", int, int),
                     help="E electrons in O orbitals; or auto, for those that the states need. "
                          "Default: auto, or with --basis all that fit."),
        click.option("--max-orbitals", type=_COUNT, metavar="N",
                     help="The most orbitals that auto may pick. "
                          "Default: 8 to 10, or on a device 4 or 5."),
        click.option("--active-orbitals", multiple=True, callback=_joined, metavar="LIST",
                     help="Indices from 0 (3,4,6-8), counts by irrep (A1:2,B1:2), atomic "
                          "orbitals ('C 2pz,O 2p') or auto. "
                          "Default: auto, or with --basis those around the gap."),
        click.option("--freeze-core", is_flag=True,
                     help="Freeze each atom's noble-gas core. Default: off."),
        click.option("--optimize-orbitals/--no-optimize-orbitals", default=None,
                     help="Optimise the orbitals for the average of the states. "
                          "Default: on without --basis, or with auto."),
        _choice("--correction", (*CORRECTIONS, "none"),
                "The correlation outside the active space: {}. "
                "Default: nevpt2 without --basis, or with auto."),
    ),
    "Method": (
        _choice("--method", tuple(METHODS),
                f"{{}}. Default: {DEFAULT_METHOD}; on a device, qeom where that holds."),
        _choice("--mapper", get_args(MapperName), "{}. Default: what suits the method and device."),
        click.option("--ansatz", metavar="NAME",
                     help="uccgsd or uccsd for vqd, ssvqe and projected; adaptive, uccsd or "
                          "compact for qeom and qse. Default: the method's own."),
        click.option("--tolerance", type=float, metavar="V",
                     help="The variance, in hartree^2, that a state must reach; for sqd, the "
                          "energy in hartree that it may lack. Default: the method's own."),
        click.option("--seed", type=click.IntRange(min=0), metavar="N",
                     help="The same seed repeats a run. Default: 0, or on a device a random one."),
        click.option("--workers", type=_COUNT, metavar="N",
                     help="Solve a scan's points, or sqd's batches, in N local processes. "
                          "Default: in this one."),
        click.option("--scheduler", metavar="ADDRESS",
                     help="Solve them on a Dask cluster. Default: none."),
    ),
    "For --method sqd": (
        click.option("--samples", metavar="PATH",
                     help="Bit strings measured elsewhere, as JSON counts, text or .npy. The last "
                          "bit is the first spin-up orbital. Default: sample LUCJ circuits."),
        click.option("--max-strings", type=_COUNT, metavar="N",
                     help="The most strings of each spin in the subspace. Default: by its cost."),
        click.option("--max-memory", type=_POSITIVE, metavar="GB",
                     help="Grow the subspace within this much memory. Default: by its cost."),
        click.option("--no-growth", is_flag=True, help="Use the samples alone. Default: grow."),
        click.option("--batches", type=_COUNT, metavar="N",
                     help="Subspaces drawn from the samples in each round. Default: 2."),
    ),
    "Device": (
        click.option("--backend", metavar="NAME",
                     help="fake_fez is simulated, ibm_fez is real. Default: the exact simulator."),
        click.option("--shots", type=click.IntRange(1, 10**8), metavar="N",
                     help="For each circuit. Default: by --target-error, or else 10000."),
        _choice("--mitigation", ("none", "readout", "zne"), "{}. Default: zne."),
        click.option("--max-shots", type=_COUNT, metavar="N",
                     help="The most shots that the run may take. Default: no limit."),
        click.option("--max-minutes", type=_POSITIVE, metavar="M",
                     help="The most device time that the run may take. Default: 10 on a real "
                          "backend, and for the default target."),
        _choice("--train", ("device", "simulator"),
                "Where circuits are optimised: {}. On a device that takes hours. "
                "Default: simulator."),
        click.option("--target-error", type=_POSITIVE, metavar="E",
                     help="The standard error to reach in each excitation energy, in hartree. "
                          "Default: 0.0005, or the least that the cap allows."),
        click.option("--refit/--no-refit", default=None,
                     help="Send shallow circuits that are fitted to the states, in place of those "
                          "that were trained. Default: on."),
        _choice("--mode", ("session", "batch", "job"),
                "How jobs queue: {}. Default: a session only for training."),
        click.option("--account", metavar="NAME",
                     help="The saved IBM Quantum account. Default: the default one."),
        click.option("--instance", metavar="NAME",
                     help="The instance to bill, by name or CRN. Default: the account's."),
        click.option("--journal", metavar="PATH",
                     help="Record each job, so that a rerun pays for none twice. "
                          "Default: on a real backend, one in this folder."),
        click.option("--yes", is_flag=True,
                     help="Spend a real device's time without a question. Default: ask, and "
                          "without a terminal spend only with --max-minutes."),
        click.option("--dry-run", is_flag=True,
                     help="Print what the run would cost, and send nothing. Default: off."),
    ),
    "Output": (
        click.option("--verbose", is_flag=True,
                     help="Print every table and note. Default: one table."),
        click.option("--exact", is_flag=True,
                     help="Add each state's error against FCI. Default: off."),
        click.option("--nuclear-gradients", is_flag=True,
                     help="Add each state's gradient, and the nonadiabatic couplings. "
                          "Default: off."),
        click.option("--json", metavar="PATH",
                     help="Write the results; - is standard output. Default: no file."),
        click.option("--plot", metavar="PATH",
                     help="Draw them in a .png, .svg or .pdf file. Default: no file."),
    ),
}
# fmt: on
# Each flag is known only as a decorator, so a throwaway command tells its name.
_FLAGS = {
    str(click.command()(flag(lambda: 0)).params[0].name): (group, flag)
    for group, flags in _GROUPS.items()
    for flag in flags
}


class GroupedCommand(click.Command):
    """A command whose help lists its own flags, and then the shared ones by their subject."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups = {name: group for name, (group, _) in _FLAGS.items()}
        groups |= {name: group for group, names in _OWN_FLAGS.items() for name in names}
        own = str(self.name).title()
        sections: dict[str, list[tuple[str, str]]] = {group: [] for group in (own, *_GROUPS)}
        for param in self.params:
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                # Click would add each number's range, which says no more than that it is positive.
                sections[groups.get(str(param.name), own)].append((record[0], param.help or ""))
        for group, rows in sections.items():
            if rows:
                with formatter.section(group):
                    formatter.write_dl(rows, col_max=24)


def shared_flags(command: Callable[..., int]) -> Callable[..., int]:
    """Give a command the fields of `Request` as its flags."""
    return _with_flags(command, tuple(_FLAGS))


def molecule_flags(command: Callable[..., int]) -> Callable[..., int]:
    """Give a command FILE, and those of the shared flags that say which molecule it holds."""
    return _with_flags(command, _MOLECULE_FLAGS)


def search_flags(command: Callable[..., int]) -> Callable[..., int]:
    """Give a command those of the shared flags that apply to a geometry search."""
    return _with_flags(command, _SEARCH_FLAGS)


def _with_flags(command: Callable[..., int], names: tuple[str, ...]) -> Callable[..., int]:
    for name, (_, flag) in reversed(_FLAGS.items()):
        if name in names:
            command = flag(command)
    return command
