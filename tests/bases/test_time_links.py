"""The covariances over time that each link implies, against their closed forms."""

import numpy as np
import pytest

from densurf import InputError, OverTime, RandomIntercept
from tests.bases.examples import domain_of, table_of

YEARS = np.array([2003, 2004, 2007, 2009])


def sites(years):
    count = 2 * len(years)
    return table_of(np.zeros((count, 2)), year=np.repeat(years, 2) * 1.0, site=np.arange(count) % 2 * 1.0)


def built(years=YEARS, grid=None, **options):
    basis = OverTime(term=RandomIntercept(on="site"), time="year", **options)
    return basis.build(domain_of(sites(years), grid))


def covariance_over_time(term, theta):
    return np.linalg.inv(term.precision.combination.at(np.array(theta)).toarray())[::2, ::2]


@pytest.mark.parametrize(("steps", "places"), [("calendar", YEARS - 2003), ("survey", np.arange(4))])
def test_each_link_has_its_covariance(steps, places):
    walk = covariance_over_time(built(correlation="random_walk", steps=steps), [np.log(2)])
    np.testing.assert_allclose(walk, 4 * (1 + np.minimum.outer(places, places)))
    ar1 = covariance_over_time(built(correlation="ar1", steps=steps), [np.log(2), np.arctanh(-0.6)])
    np.testing.assert_allclose(ar1, 4 * (-0.6) ** np.abs(places - places[:, None]))


def test_a_walk_needs_two_times():
    with pytest.raises(InputError, match=r"there are 1\. Leave out `time` and `correlation`"):
        built(YEARS[:1], correlation="random_walk")


def test_a_grid_may_add_steps_after_the_surveys_but_not_between_them():
    later = built(grid=sites([2009, 2015]), correlation="random_walk", steps="survey")
    np.testing.assert_allclose(np.diag(covariance_over_time(later, [0.0])), [1, 2, 3, 4, 5])
    with pytest.raises(InputError, match=r"2005 between two surveys.*calendar"):
        built(grid=sites([2005]), correlation="ar1", steps="survey")
    assert len(built(grid=sites([2005]), correlation="ar1", steps="calendar").times) == 5
