"""One quantity of a joint fit as a surface on a grid, which is how maps, totals and exports read any fit."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse
from threadpoolctl import threadpool_limits

from densurf._support.errors import InputError, suggest
from densurf.joint.result.record import FitRecord
from densurf.joint.surface import Places, frame
from densurf.model.estimate import Estimate
from densurf.model.grid import Grid
from densurf.model.prediction import Prediction, estimate_of
from densurf.survey.survey import Survey


class SelectedQuantity(FitRecord):
    """All but `covariances` works on a fit that was loaded from a file."""

    def select(self, quantity: str) -> Self:
        """The same fit, with another quantity for `abundance`, maps, totals, ensembles and exports to read.

        Parameters
        ----------
        quantity : str
            Its name. Until one is selected, they read the first Total.

        Returns
        -------
        JointFit

        Examples
        --------
        >>> from densurf import joint
        >>> plots = pd.DataFrame({"seen": [4, 6] * 10, "area": 1.0})
        >>> level = joint.Effects("level")
        >>> tables = {"all": plots, "two": plots[:2]}
        >>> wanted = {name: joint.Total(joint.exp(level), rows) for name, rows in tables.items()}
        >>> fit = joint.fit(joint.Likelihood("plots", plots, "seen", level), wanted)
        >>> round(fit.select("two").abundance().abundance)
        10
        """
        if not isinstance(quantity, str) or quantity not in self.quantities:
            raise InputError(
                f"The fit has no quantity {quantity!r}. {suggest(str(quantity), self.quantities)}"
            )
        return replace(self, selected=quantity)

    def abundance(self, region: object = None, *, time: object = None) -> Estimate:
        """A total of the selected quantity, with its CV from all sources.

        Parameters
        ----------
        region : optional
            A value of the Total's `by`, where that splits the cells. Otherwise all are summed.
        time : optional
            A value of its `by`, where the cells are listed again for each. Otherwise it is their mean.

        Returns
        -------
        Estimate
            The bias-corrected total, with its CV and interval.

        Examples
        --------
        >>> from densurf import joint
        >>> plots, level = pd.DataFrame({"seen": [4, 6] * 10, "area": 1.0}), joint.Effects("level")
        >>> total = {"animals": joint.Total(joint.exp(level), plots)}
        >>> round(joint.fit(joint.Likelihood("plots", plots, "seen", level), total).abundance().abundance)
        100
        """
        if not self.has_total:
            raise InputError(
                'The fit has no Total selected. Give it one, as in {"whales": Total(exp(density), grid)}.'
            )
        if region is None or time is None or self.prediction.has_pairs:
            return self.prediction.abundance(region, time=time)
        shares = self.grid.shares_of(region, time)
        return estimate_of(shares, self.prediction, self.covariances(shares)[:, 0, 0])

    @property
    def counted(self) -> str:
        """The name of the selected quantity."""
        totals = [name for name, each in self.quantities.items() if len(each.totals)]
        return self.selected or next(iter([*totals, *self.quantities]), "")

    @property
    def has_total(self) -> bool:
        """Whether the selected quantity is a Total."""
        return bool(self.quantities) and len(self.quantities[self.counted].totals) > 0

    @property
    def places(self) -> Places:
        """Where the rows of the selected quantity lie."""
        if not self.quantities:
            raise InputError("The fit has no quantity to map or to sum. Give `fit` a Total over a grid.")
        if (places := self.quantities[self.counted].places) is None:
            raise InputError("This fit was saved without its grids. Fit it again, with `start=` this fit.")
        return places

    @property
    def grid(self) -> Grid:
        """The selected quantity's cells, with their regions and times."""
        return self.places.grid

    @property
    def survey(self) -> Survey:
        """Those cells as a survey, which gives their units and their plane."""
        return self.places.survey if self.quantities else frame(pd.DataFrame(), None, None, None)

    @property
    def per_area(self) -> bool:  # type: ignore[override]
        """Whether the selected quantity is summed over areas."""
        return self.places.per_area

    @cached_property
    def prediction(self) -> Prediction:
        """The selected quantity on its grid."""
        places, estimates = self.places, self.quantities[self.counted]
        both = np.array([estimates.plug_in_covariance, estimates.covariance]) if self.has_total else None
        return places.prediction(estimates.cells, both)

    @property
    def cells(self) -> pd.DataFrame:
        """The selected quantity's grid, with each cell's `abundance`, `density`, `plug_in` and `cv`."""
        return self.prediction.cells

    def covariances(self, shares: sparse.csr_array) -> np.ndarray:
        """The plug-in and corrected covariances (2, totals, totals) of any `shares` (totals, cells)."""
        problem, quantities, approximation = self.live()
        weighted = sparse.csr_array(shares.multiply(self.grid.area))
        with threadpool_limits(1, "blas"):
            alone = problem.about(approximation.optimum, [quantities.given[self.counted]])
            return alone.total_covariances(weighted)
