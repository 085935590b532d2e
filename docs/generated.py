"""The parts of the manual that are made from the registry of methods and the declared options."""

import qiskit_excited
from qiskit_excited.cli.command import Flag
from qiskit_excited.cli.main import commands
from qiskit_excited.solvers.registry import METHODS


def method_pages():
    """A table of every method's name, class and summary, and then each class's page."""
    table = [".. list-table::", "   :header-rows: 1", "", "   * - ``method``", "     - Class"]
    table.append("     - What it does")
    pages = []
    for name, entry in METHODS.items():
        solver = entry.load()
        is_exported = solver.__name__ in qiskit_excited.__all__
        path = f"{'qiskit_excited' if is_exported else solver.__module__}.{solver.__name__}"
        table += [f"   * - ``{name}``", f"     - :class:`~{path}`"]
        table.append(f"     - {solver.__doc__.splitlines()[0]}")
        members = "from_problem, compute_eigenvalues" + ", solve" * hasattr(solver, "solve")
        pages += ["", f".. autoclass:: {path}", f"   :members: {members}"]
    return "\n".join(table + pages)


def option_table():
    """A row for each flag: the commands that have it, and its help text."""
    rows = {}
    for name, command in commands.commands.items():
        for flag in command.params:
            if isinstance(flag, Flag):
                spelling = f"{' / '.join(flag.opts + flag.secondary_opts)} {flag.metavar or ''}"
                rows.setdefault((spelling.strip(), flag.help), []).append(name)
    lines = [f"| `{flag}` | {', '.join(names)} | {help} |" for (flag, help), names in rows.items()]
    return "\n".join(["| Flag | Commands | Meaning |", "|---|---|---|", *lines])
