"""An aerial survey of the imaginary sea, along parallel lines from a random start."""

import numpy as np
import pandas as pd
import shapely

from densurf.cli.example.sea import WATER, depth

_SPACING, _SEGMENT, _FIX = 6.0, 5.0, 1.0
_KM_A_SECOND = 0.05
_FIRST_TAKE_OFF = pd.Timestamp("2024-06-10 09:00")
_LINES_A_DAY = 5
_FARTHEST = 1.2


def fly(rng: np.random.Generator) -> pd.DataFrame:
    """The segments, each with the `start` and `end` of its y, and the time at which it began."""
    west, south, east, north = WATER.bounds
    searched = WATER.buffer(-0.3)
    pieces = []
    for number, x in enumerate(np.arange(west + rng.uniform(0, _SPACING), east, _SPACING).round(3)):
        crossing = shapely.get_parts(searched & shapely.LineString([(x, south), (x, north)]))
        stretches = sorted(part.bounds[1::2] for part in crossing if part.length > _SEGMENT)
        cuts = [np.linspace(low, high, round((high - low) / _SEGMENT) + 1) for low, high in stretches]
        if cuts:
            ends = np.concatenate([np.column_stack([cut[:-1], cut[1:]]) for cut in cuts]).round(3)
            pieces.append(_line(number, x, ends[::-1, ::-1] if number % 2 else ends, rng))
    segments = pd.concat(pieces, ignore_index=True)
    return segments.assign(depth=depth(segments["x"].to_numpy(), segments["y"].to_numpy()).round(1))


def watch(segments: pd.DataFrame, groups: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The groups that are seen. Detection is half-normal, and falls off sooner in a rougher sea."""
    x, y = (groups[[name]].to_numpy() for name in "xy")
    distance = np.abs(x - segments["x"].to_numpy())
    abeam = np.abs(y - segments["y"].to_numpy()) < segments["Effort"].to_numpy() / 2
    group, segment = np.nonzero(abeam & (distance < _FARTHEST))
    passed = segments.iloc[segment].reset_index(drop=True)
    near = groups.iloc[group].reset_index(drop=True).assign(distance=distance[group, segment].round(3))
    near = near.join(passed[["Sample.Label", "beaufort"]]).assign(time=_time_at(passed, near["y"]))
    scale = 0.65 * np.exp(-0.17 * near["beaufort"])
    seen = near[rng.random(len(near)) < np.exp(-((near["distance"] / scale) ** 2) / 2)].sort_values("time")
    return seen.assign(object=np.arange(1, len(seen) + 1))


def fixes(segments: pd.DataFrame) -> pd.DataFrame:
    """The aircraft's log: a fix about every km, and one off effort at the end of each stretch."""
    following = segments.shift(-1)
    is_last = (following["x"] != segments["x"]) | (following["start"] != segments["end"])
    steps = round(_SEGMENT / _FIX)
    log = segments.loc[segments.index.repeat(steps + is_last)]
    share = log.groupby(level=0).cumcount() / steps
    y = log["start"] + share * (log["end"] - log["start"])
    return log.assign(
        y=y,
        time=_time_at(log, y),
        on_effort=share < 1,
        depth=depth(log["x"].to_numpy(), y.to_numpy()).round(1),
    )


def _line(number: int, x: float, ends: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    label, (start, end) = f"T{number + 1:02}", ends.T
    day, hour = divmod(number, _LINES_A_DAY)
    wind = rng.uniform(1, 4) + np.cumsum(rng.normal(0, 0.3, len(ends)))
    seconds = 86400 * day + 3600 * hour + np.abs(start - start[0]) / _KM_A_SECOND
    columns = {
        "Sample.Label": [f"{label}-{position:02}" for position in range(1, len(ends) + 1)],
        "Transect.Label": label,
        "x": x,
        "y": ((start + end) / 2).round(4),
        "Effort": np.abs(end - start).round(3),
        "beaufort": wind.round().clip(1, 4).astype(int),
    }
    began = _FIRST_TAKE_OFF + pd.to_timedelta(seconds, unit="s")
    return pd.DataFrame(columns).assign(start=start, end=end, began=began)


def _time_at(segments: pd.DataFrame, y: pd.Series) -> pd.Series:
    seconds = (y - segments["start"]).abs() / _KM_A_SECOND
    return (segments["began"] + pd.to_timedelta(seconds, unit="s")).dt.round("s")
