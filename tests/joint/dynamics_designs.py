"""The two simulation designs of Nadeem et al. (2016), drawn without densurf.

The paper's text gives the sites, years, a, b, the noise's variance, its correlation and the covariates'
variances. The rest is in a supplement, and is chosen here.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import distance

import densurf
from densurf import joint

A, B = 1.0, -0.01
RANGE = math.sqrt(2) / math.log(4)
"""A correlation of 0.25 across the diagonal of the unit square."""
EDGES = np.linspace(0, 1, 5)
BURN_IN = 30


@dataclass
class Design:
    """`table` has a row a site and year, by year. `field_sd` is that of the sites' rates."""

    table: pd.DataFrame
    sd: float
    effect: float
    field_sd: float

    @classmethod
    def first(cls, sites=25, years=10, sd=1.0):
        return cls(_table(sites, years), sd, 0.5, 0.0)

    @classmethod
    def second(cls, sd=1.0):
        """Five sites are surveyed in the first year alone."""
        table = _table(25, 6)
        return cls(table.assign(surveyed=(table["site"] < 20) | (table["year"] == 0)), sd, 0.0, 0.25)

    @property
    def segments(self):
        rows = self.table[self.table["surveyed"]]
        return rows[["site", "year", "u"]].assign(Effort=0.5, **{"Sample.Label": rows.index})

    def draw(self, seed):
        """The log densities (rows,) of a stationary population, and the counts (segments, bins)."""
        rng, sites = np.random.default_rng([1, seed]), self.table[self.table["year"] == 0][["x", "y"]]
        root = np.linalg.cholesky(np.exp(-distance.cdist(sites, sites) / RANGE))
        z = np.vstack(
            [
                rng.normal(0, 0.1**0.5, (BURN_IN, len(sites))),
                self.table["z"].to_numpy().reshape(-1, len(sites)),
            ]
        )
        x = [np.full(len(sites), math.log(-A / B))]
        for rate in A + self.effect * z + self.field_sd * root @ rng.normal(size=len(sites)):
            x.append(x[-1] + rate + B * np.exp(x[-1]) + self.sd * root @ rng.normal(size=len(sites)))
        x, scale = np.ravel(x[BURN_IN + 1 :]), 0.5 * np.exp(0.2 * self.segments[["u"]].to_numpy())
        chances = scale * math.sqrt(2 * math.pi) * np.diff(special.ndtr(EDGES / scale))
        return x, rng.poisson(np.exp(x[self.table["surveyed"], None]) * chances)

    def survey(self, counts):
        segment, which = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
        seen = self.segments.iloc[segment][["Sample.Label", "u"]]
        return densurf.read_survey(self.segments, seen.assign(distance=EDGES[which] + 0.1), units="km")

    def fit(self, population, counts, quantities=None, **options):
        survey = self.survey(counts)
        detection = densurf.fit_detection(survey, formula="u", bins=EDGES)
        ship = joint.counts_and_distances("ship", survey, population.log_density, detection)
        return joint.fit([ship, population.terms], quantities, **options)

    def columns(self, counts):
        """For `refit`. The rows of the bins are in the order of the covariate."""
        in_order = counts[np.argsort(self.segments["u"].to_numpy())]
        return {"ship": {"ship count": counts.sum(axis=1)}, "ship bins": {"sightings": in_order.ravel()}}


def _table(sites, years):
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.random((sites, 2)), columns=["x", "y"]).assign(site=range(sites), area=1.0)
    table = pd.concat([places.assign(year=year) for year in range(years)], ignore_index=True)
    return table.assign(z=rng.normal(0, 0.1**0.5, len(table)), u=rng.normal(size=len(table)), surveyed=True)
