"""Small regions, designs and studies that the tests share."""

import warnings

import numpy as np
import shapely

from densurf import DensurfWarning
from densurf.simulation import Lines, Observer, Region, simulate

BOX = [[0, 0], [40, 0], [40, 30], [0, 30]]
BAY = shapely.Polygon([[0, 0], [40, 0], [50, 30], [25, 12], [0, 30]], [[[8, 5], [14, 5], [14, 10], [8, 10]]])
OBSERVER = Observer(scale=0.5, truncation=1.0)


def box(spacing=4):
    return Region(BOX, units="km", spacing=spacing)


def lines(**options):
    return Lines(**{"spacing": 5, "segment_length": 3, "observer": OBSERVER} | options)


def quietly(study, **compute):
    with warnings.catch_warnings(action="ignore", category=DensurfWarning):
        return simulate(study, **{"threads": 1} | compute)


def surveys_of(study, count):
    return [study.survey(replicate) for replicate in range(count)]


def assert_mean(values, expected):
    """Within four standard errors, which must be small enough for that to say something."""
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    assert error < 0.04 * abs(expected)
    assert abs(np.mean(values) - expected) < 4 * error
