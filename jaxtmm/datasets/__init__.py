"""Three real series, with their credit."""

import csv
import dataclasses
from importlib import resources
from typing import Any

import numpy as np

__all__ = ["Dataset", "co2", "fed_funds", "nile"]


@dataclasses.dataclass(frozen=True, repr=False)
class Dataset:
    """A bundled series.

    Attributes:
        name: what the one channel measures.
        values: shape (T, 1), with NaN where missing.
        times: shape (T,): years, or dates.
        description: what the series is.
        credit: where it comes from.
    """

    name: str
    values: np.ndarray
    times: np.ndarray
    description: str
    credit: str

    def to_frame(self) -> Any:
        """The series as a pandas DataFrame, indexed by time."""
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_frame needs pandas, which the `pandas` extra installs") from error

        index = pd.Index(self.times, name="year" if self.times.dtype.kind == "i" else "date")
        return pd.DataFrame(self.values, index=index, columns=[self.name])

    def __repr__(self) -> str:
        return f"Dataset({self.description}, {len(self.values)} steps. {self.credit}.)"


def _load(file: str, read_time: Any, description: str, credit: str) -> Dataset:
    header, *rows = csv.reader(resources.files(__name__).joinpath(file).read_text().splitlines())
    values = np.array([[float(value or "nan")] for _, value in rows])
    return Dataset(
        header[1], values, np.array([read_time(t) for t, _ in rows]), description, credit
    )


def nile() -> Dataset:
    """The annual flow of the Nile at Aswan, 1871 to 1970. Cobb (1978); public domain."""
    return _load("nile.csv", int, "Annual Nile flow at Aswan", "Cobb (1978); public domain")


def co2() -> Dataset:
    """Weekly CO2 at Mauna Loa, 1958 to 2001, less 59 weeks. Keeling and Whorf (2004)."""
    credit = "Keeling and Whorf (2004); public domain"
    return _load("co2.csv", np.datetime64, "Weekly CO2 at Mauna Loa", credit)


def fed_funds() -> Dataset:
    """The quarterly US effective federal funds rate, 1954Q3 to 2010Q4, from the Federal Reserve."""

    def first_day(quarter: str) -> np.datetime64:
        return np.datetime64(f"{quarter[:4]}-{3 * int(quarter[-1]) - 2:02}-01")

    credit = "Federal Reserve figures, as tabulated in statsmodels' tests"
    return _load("fed_funds.csv", first_day, "Quarterly US effective federal funds rate", credit)
