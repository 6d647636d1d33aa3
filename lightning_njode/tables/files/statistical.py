"""The tables of SAS, Stata and SPSS."""

import io

import pandas as pd

from lightning_njode.core import InputError

PROGRAMS = {"xport": "SAS", "sas7bdat": "SAS", "dta": "Stata", "sav": "SPSS"}


def statistical_frame(raw: bytes, kind: str, encoding: str | None, source: str) -> pd.DataFrame:
    """Dates become dates and missing codes become empty. Numbers stay numbers, whatever labels they have."""
    import pyreadstat  # it is slow to import, and few tables need it

    try:
        return getattr(pyreadstat, f"read_{kind}")(io.BytesIO(raw), encoding=encoding)[0]
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(
            f"{source} cannot be read as a file of {PROGRAMS[kind]} ({error}). Export it again or, if its text is the "
            "trouble, set format.encoding."
        ) from error
