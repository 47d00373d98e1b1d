"""Calls counted on fixed hydrophones, which do not say where the caller was (Kang et al., section 3.2.2)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import distance

from densurf._support.arguments import require_number
from densurf._support.errors import InputError, listed, source_of
from densurf._support.memory import require_memory
from densurf.joint.expressions import Column, Expression, exp, log
from densurf.joint.parts import Integral, Likelihood, column_names
from densurf.joint.tables import alike, refuse
from densurf.survey.prepare.outlines import positions_beside, read_located
from densurf.survey.prepare.plane import Plane
from densurf.tables.columns import require_columns
from densurf.tables.findings import Findings
from densurf.tables.source import TableSource

_PURPOSE = "calls on hydrophones"


def calls_on_hydrophones(
    name: str,
    hydrophones: TableSource,
    cells: TableSource,
    predictor: Expression,
    *,
    source_level: tuple[float, float],
    threshold: float,
    spreading: float,
    on: str | Sequence[str] = (),
    units: str | Mapping[str, str] | None = None,
    family: Any = "poisson",
) -> Likelihood:
    """The likelihood of the calls that each hydrophone heard, from anywhere in the cells.

    A call is heard if its level, less `spreading` log10(metres), stands `threshold` above the noise.

    Parameters
    ----------
    name : str
        The source's name.
    hydrophones : table
        A row for each spell of listening, with a position, `noise_db`, `hours` and `calls`.
    cells : table
        All the water that a call could come from, with `x`, `y`, `area` and the predictor's columns.
    predictor : Expression
        The log of the calls made an hour in a unit of area: the log density plus the log call rate.
    source_level : (float, float)
        The least and the greatest level of a call at 1 m, in dB. Levels are uniform between them.
    threshold : float
        How many dB above the noise a call must be.
    spreading : float
        The dB lost for each tenfold distance: 10 for cylindrical spreading, and 20 for spherical.
    on : str or list of str
        Columns of both tables, such as the day, where the cells are listed for each value.
    units : str or mapping, optional
        That of the coordinates, unless the cells carry it.
    family : family or str
        That of the calls.

    Returns
    -------
    Likelihood

    Examples
    --------
    >>> import pandas as pd
    >>> from densurf import joint
    >>> cells = pd.DataFrame({"x": [0.0, 1, 2], "y": 0.0, "area": 1.0})
    >>> heard = pd.DataFrame({"x": [0.5], "y": 0.0, "noise_db": 105, "hours": 5, "calls": 40})
    >>> physics = {"source_level": (141, 197), "threshold": 26, "spreading": 14.5, "units": "km"}
    >>> densurf.joint.calls_on_hydrophones("calls", heard, cells, joint.Effects("calling"), **physics).name
    'calls'
    """
    on = column_names(on)
    hydrophones = read_located(hydrophones, name, ("noise_db", "hours", "calls"))
    cells = read_located(cells, f"the cells of {name}")
    findings = Findings()
    positions = positions_beside(hydrophones, cells, findings)
    hydrophones = hydrophones.assign(x=positions[:, 0], y=positions[:, 1])
    spells = require_columns(hydrophones, ["noise_db", "hours", "calls"], _PURPOSE, numeric=True)
    refuse(hydrophones, spells["hours"].to_numpy() <= 0, "'hours' is not above zero", "Leave out the row.")
    require_memory(
        40 * len(hydrophones) * len(cells),
        f"{name}: {len(hydrophones):,} spells of listening to {len(cells):,} cells",
        "Use larger cells, or give each period a source of its own.",
    )
    together = alike(hydrophones, cells, on)
    fault = f"no cell of {source_of(cells)} has the same {listed(on)}"
    refuse(hydrophones, np.asarray(~together.any(axis=1)), fault, "Add their cells, or leave them out.")
    metres = Plane.of(cells, units, None).units.metres("coordinates")
    chances = together * chance_heard(hydrophones, cells, metres, source_level, threshold, spreading)
    remedy = "Check the noise, the levels and the unit of the coordinates, or leave out the row."
    refuse(hydrophones, ~chances.any(axis=1), "no call from any cell could be heard", remedy)
    areas = require_columns(cells, ["area"], _PURPOSE, numeric=True)["area"].to_numpy()
    hourly = Integral(exp(predictor), cells, chances * areas)
    return Likelihood(name, hydrophones, "calls", log(Column("hours") * hourly), family)


def chance_heard(
    hydrophones: pd.DataFrame,
    cells: pd.DataFrame,
    metres: float,
    source_level: tuple[float, float],
    threshold: float,
    spreading: float,
) -> np.ndarray:
    """(hydrophones, cells), for a call from each cell's centre. A unit of the coordinates is `metres`."""
    if np.shape(source_level) != (2,):
        raise InputError(f"source_level is {source_level!r}. Give the least and the greatest, in dB.")
    quietest, loudest = source_level
    require_number(quietest, "source_level")
    require_number(loudest, "the greater source_level", above=quietest)
    require_number(threshold, "threshold")
    require_number(spreading, "spreading", above=0)
    places = (require_columns(table, ["x", "y"], _PURPOSE, numeric=True) for table in (hydrophones, cells))
    apart = np.maximum(metres * distance.cdist(*places), 1)
    needed = spreading * np.log10(apart) + hydrophones[["noise_db"]].to_numpy() + threshold
    return np.asarray(np.clip((loudest - needed) / (loudest - quietest), 0, 1))
