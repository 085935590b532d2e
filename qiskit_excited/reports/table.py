"""A table as plain text of at most 80 columns, or as HTML. No cell is ever cut."""

from __future__ import annotations

import math
import sys
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from html import escape
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from IPython.lib.pretty import RepresentationPrinter

WIDTH = 80  # the default width of a terminal
_GAP = "  "
_SPELT_OUT = str.maketrans(
    {"Σ": "Sigma", "Π": "Pi", "Δ": "Delta", "Φ": "Phi", "Γ": "Gamma", "°": "o"}
)


class Column(NamedTuple):
    """A heading, its unit, and the cells beneath. Text is aligned left, and numbers right.

    Attributes:
        is_optional: Whether a table leaves it out if it has only dashes.
        note: What a table that shows it says below.
    """

    name: str
    unit: str
    cells: Sequence[str]
    is_text: bool = False
    is_optional: bool = False
    note: str = ""

    def lines(self) -> list[str]:
        """The heading, a rule and the cells, padded to one width."""
        texts = [_for_stdout(text) for text in (self.name, self.unit, *self.cells)]
        width = max(map(len, texts))
        texts.insert(2, "-" * width)
        return [text.ljust(width) if self.is_text else text.rjust(width) for text in texts]


@dataclass
class Table:
    """Columns between a title and notes.

    Attributes:
        keys: The columns that name a row. They are repeated in each block of a split table.
    """

    title: str
    keys: Sequence[Column]
    columns: Sequence[Column]
    notes: Sequence[str] = ()
    subtitle: str = ""

    def __post_init__(self) -> None:
        self.keys, self.columns = (
            [each for each in columns if not each.is_optional or set(each.cells) - {"-"}]
            for columns in (self.keys, self.columns)
        )
        explained = [column.note for column in self.columns]
        self.notes = list(filter(None, dict.fromkeys([*self.notes, *explained])))

    def with_lists(self, name: str, rows: Sequence[Sequence[str]]) -> Table:
        """The table with a last column of lists, which go on in further rows if they do not fit."""
        room = WIDTH - sum(len(each.lines()[0] + _GAP) for each in (*self.keys, *self.columns))
        wrap = textwrap.TextWrapper(
            max(room, 1), break_long_words=False, break_on_hyphens=False
        ).wrap
        # A space that does not break holds each item together, and is printed as a plain one.
        texts = (", ".join(item.replace(" ", "\xa0") for item in row) or "-" for row in rows)
        wrapped = [wrap(text) for text in texts]

        def padded(column: Column) -> Column:
            pairs = zip(column.cells, wrapped, strict=True)
            cells = [text for cell, lines in pairs for text in [cell, *[""] * (len(lines) - 1)]]
            return column._replace(cells=cells)

        last = text_column(name, [line for lines in wrapped for line in lines], is_optional=True)
        keys, columns = [*map(padded, self.keys)], [*map(padded, self.columns), last]
        return replace(self, keys=keys, columns=columns)

    def text(self) -> str:
        """The table as text. Columns that do not fit continue in another block below."""
        keys = [column.lines() for column in self.keys]
        blocks = [list(keys)]
        for lines in (column.lines() for column in self.columns):
            heading = _GAP.join(part[0] for part in (*blocks[-1], lines))
            if len(heading) > WIDTH and len(blocks[-1]) > len(keys):
                blocks.append(list(keys))
            blocks[-1].append(lines)
        parts = ["\n".join(map(_wrapped, filter(None, (self.title, self.subtitle))))]
        for block in blocks:
            rows = (_GAP.join(row).rstrip() for row in zip(*block, strict=True))
            parts.append("\n".join(row for row in rows if row))
        parts.append("\n".join(map(_wrapped, self.notes)))
        return "\n\n".join(part for part in parts if part)

    def html(self) -> str:
        """The table as HTML, with any markup in its text escaped."""
        columns = [*self.keys, *self.columns]
        head = "".join(f"<th>{_html(c.name)}<br>{_html(c.unit)}</th>" for c in columns)
        body = "".join(
            "<tr>" + "".join(f"<td>{_html(cell)}</td>" for cell in row) + "</tr>"
            for row in zip(*(column.cells for column in columns), strict=True)
        )
        notes = "<br>".join(map(_html, self.notes))
        header = f"<b>{_html(self.title)}</b>" + f"<br>{_html(self.subtitle)}" * bool(self.subtitle)
        # The classes keep a notebook from reading text between dollar signs as TeX.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{header}</p><table>'
            f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table><p>{notes}</p></div>"
        )


class ShownAsTables:
    """A result that prints as its main table, and shows as such in a notebook."""

    def __init_subclass__(cls) -> None:
        # IPython prefers a class's own repr, such as a dataclass has, to an inherited method.
        cls._repr_pretty_ = ShownAsTables._repr_pretty_  # type: ignore[method-assign]

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def _summary(self) -> list[Table]:
        return self._tables()

    def report(self, *, verbose: bool = False) -> str:
        """The text that the command prints.

        Args:
            verbose: Whether to give every table and note, as ``--verbose`` does.
        """
        tables = self._tables() if verbose else self._summary()
        return "\n\n".join(table.text() for table in tables)

    def __str__(self) -> str:
        return self.report()

    def _repr_pretty_(self, printer: RepresentationPrinter, _cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._summary())


def number(value: float | None, format_spec: str, std: float | None = None) -> str:
    """A cell, with its error bar if it has one; a dash for what is unknown.

    >>> number(-1e-9, ".3f"), number(1.5, ".2f", 0.031), number(None, ".3f")
    ('0.000', '1.50 +/- 0.03', '-')
    """
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:z{format_spec}}" + ("" if std is None else f" +/- {std:{format_spec}}")


def number_column(
    name: str,
    unit: str,
    values: Iterable[float | None],
    format_spec: str,
    scale: float = 1.0,
    *,
    is_optional: bool = False,
    note: str = "",
) -> Column:
    """A column of these values times ``scale``."""
    cells = [number(value and value * scale, format_spec) for value in values]
    return Column(name, unit, cells, is_optional=is_optional, note=note)


def text_column(name: str, cells: Iterable[str | None], *, is_optional: bool = False) -> Column:
    """A column of text, with a dash for None."""
    return Column(name, "", ["-" if cell is None else cell for cell in cells], True, is_optional)


def printable(text: str) -> str:
    """The text with spaces in place of line breaks and other control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _for_stdout(text: str) -> str:
    """Printable text, with Greek spelt out and other letters escaped where printing would fail."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if "utf" not in encoding.lower():
        text = text.translate(_SPELT_OUT).encode(encoding, "backslashreplace").decode(encoding)
    return printable(text)


def _wrapped(text: str) -> str:
    return textwrap.fill(
        _for_stdout(text), WIDTH, subsequent_indent=_GAP, break_long_words=False,
        break_on_hyphens=False,
    )  # fmt: skip


def _html(text: str) -> str:
    return escape(printable(text).replace("+/-", "±"))
