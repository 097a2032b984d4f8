"""The flags that several commands share."""

import csv
import re
from dataclasses import dataclass, fields
from typing import Annotated, Literal

from cyclopts import Parameter

from vbmix.io.dialect import Dialect


@Parameter(name="*", group="Model")
@dataclass(frozen=True, kw_only=True)
class Fitting:
    """How to fit.

    Attributes:
        clusters: Number of clusters; inferred if left out, or within a range such as 2-12. For a
            GTM, the nodes along each side.
        model: Which family to fit.
        covariance: Shape of a Student mixture's clusters; auto is factor for over 40 columns.
        seed: Seed of the starts.
        n_init: Number of starts.
        max_iter: Most passes over the table.
    """

    clusters: Annotated[str | None, Parameter(name=["--clusters", "-k"])] = None
    model: Literal["student", "laplace", "gtm", "binned"] = "student"
    covariance: Literal["auto", "full", "tied", "diag", "spherical", "factor"] = "auto"
    seed: int = 0
    n_init: int | None = None
    max_iter: int | None = None

    @property
    def counts(self) -> range | None:
        """The numbers that -k allows."""
        if self.clusters is None:
            return None
        found = re.fullmatch(r"\s*([-+]?\d+)(?:\s*[-–]\s*(\d+))?\s*", self.clusters)
        if not found or not (counts := range(int(found[1]), int(found[2] or found[1]) + 1)):
            raise ValueError(f"-k takes a number or a range such as 2-12, not {self.clusters!r}.")
        return counts

    @property
    def k(self) -> int | None:
        """The number, if -k gives only one."""
        return counts[0] if (counts := self.counts) and counts[0] == counts[-1] else None


@Parameter(name="*", group="Reading the file")
@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read.

    Attributes:
        columns: The measurements, as a,b,c. By default every numeric column.
        ignore: Columns that are not measurements, as a,b,c.
        categories: Columns to take in as categories, as a,b,c; or "all" for every column of text
            whose values repeat.
        delimiter: Between fields: one character, or "tab".
        decimal: The decimal mark, "." or ",".
        encoding: Such as utf-8 or cp1250.
        header: Whether the first row names the columns.
        skip_rows: Number of lines above the table.
        skip_footer: Number of rows below the table; 0 keeps totals and notes as rows.
        comment: What a line to be skipped starts with, or "none". By default "#".
        missing: Codes for a missing cell, as in --missing=-999,unknown; or for single
            columns, as in --missing insulin=0,bmi=0.
        below: Detection limits that the cells do not state, as in --below zinc=0.5,lead=1; or a
            file of names and limits. If a column holds its limit where another flags it, give
            that flag's value, as in --below zinc:remark=ND, or `--below '*Cen=TRUE'` for many.
        above: Top codes, as in --above wage=2884, in the same forms.
        between: Columns of lower and upper ends, as in --between left:right, or
            `--between '*_lo:*_hi'` for many.
        sheet: Name of the sheet in a workbook.
    """

    columns: str | None = None
    ignore: str | None = None
    categories: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: Annotated[bool | None, Parameter(negative="--no-header")] = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    comment: str | None = None
    missing: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    below: str | None = None
    above: str | None = None
    between: str | None = None
    sheet: str | None = None

    def dialect(self) -> Dialect:
        """The flags that say how the file is written. Raises for one that makes no sense."""
        flags = {field.name: getattr(self, field.name) for field in fields(Dialect)}
        flags |= {name: names_in(flags[name]) for name in ("missing", "below", "above", "between")}
        return Dialect(**flags)


def names_in(listed: str | None) -> list[str]:
    """Split a,b,c; a name with a comma in it can be quoted."""
    names = next(csv.reader([listed], skipinitialspace=True)) if listed else []
    return [name.strip() for name in names]
