"""How far each cell lies from what was sampled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely

from densurf.model.places import PLANE, cell_widths, points_of, sampled_cells
from densurf.model.problem import Problem
from densurf.tables.columns import as_labels, find_column, is_numeric

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """A problem's grid, whose cells have `abundance` (cells,), against its segments."""

    problem: Problem
    abundance: np.ndarray

    @cached_property
    def sampled(self) -> np.ndarray:
        return sampled_cells(self.problem.survey, self.problem.grid)

    @property
    def ratio(self) -> np.ndarray:
        """An unsampled cell's abundance over the greatest in a sampled one (Ferguson et al., equation 9)."""
        greatest = self.abundance[self.sampled].max(initial=0)
        return np.where(self.sampled, np.nan, self.abundance / (greatest if greatest > 0 else np.nan))

    @cached_property
    def beyond_survey(self) -> np.ndarray:
        """The cells outside the segments' convex hull by more than their width and a tenth of its size."""
        survey, grid = self.problem.survey, self.problem.grid
        centres, points = points_of(grid.table), points_of(survey.segments)
        if centres is None or points is None:
            return np.zeros(len(grid.table), dtype=bool)
        margin = max(np.hypot(*np.ptp(points, axis=0)) / 10, np.median(cell_widths(survey, grid)))
        hull = shapely.convex_hull(shapely.multipoints(points)).buffer(margin)
        return np.asarray(~shapely.intersects_xy(hull, centres))

    @cached_property
    def covariates(self) -> dict[str, tuple[pd.Series, pd.Series]]:
        """The segments' and the cells' values of each of the model's variables, other than x and y."""
        tables, found = (self.problem.survey.segments, self.problem.grid.table), {}
        for name in self.problem.predictor.variables:
            own, other = (find_column(table, name) for table in tables)
            if own is not None and other is not None and own not in PLANE:
                found[name] = tables[0][own], tables[1][other]
        return found

    @cached_property
    def excesses(self) -> dict[str, np.ndarray]:
        """How far each cell is outside each numeric covariate's sampled range, in units of that range."""
        return {
            name: np.maximum(np.maximum(seen.min() - cells, cells - seen.max()) / np.ptp(seen), 0)
            for name, (seen, cells) in self._numbers.items()
        }

    @cached_property
    def novelty(self) -> np.ndarray:
        """A cell's Mahalanobis distance from the segments, over their own greatest (Mesgaran et al. 2014).

        It is above 1 for a new combination, infinite for one of factor levels, and 0 outside any range.
        """
        novelty = np.zeros(len(self.abundance))
        if len(self._numbers) > 1:
            seen, cells = (np.column_stack(values) for values in zip(*self._numbers.values(), strict=True))
            seen, cells = ((values - seen.mean(axis=0)) / seen.std(axis=0) for values in (seen, cells))
            inverse = np.linalg.inv(seen.T @ seen / len(seen) + _ROUNDING * np.eye(seen.shape[1]))
            own, other = (np.sum(values @ inverse * values, axis=1) for values in (seen, cells))
            novelty = np.sqrt(other / own.max())
        factors = [pair for pair in self.covariates.values() if not all(map(is_numeric, pair))]
        if len(factors) > 1:
            known, wanted = (
                pd.MultiIndex.from_arrays([as_labels(column) for column in columns])
                for columns in zip(*factors, strict=True)
            )
            novelty[~wanted.isin(known)] = np.inf
        return np.where(self._excess > _ROUNDING, 0.0, novelty)

    @property
    def table(self) -> pd.DataFrame:
        names, excess = np.array(["", *self.excesses], dtype=object), self._excess
        furthest = np.argmax([np.full(len(excess), _ROUNDING), *self.excesses.values()], axis=0)
        columns = {
            "sampled": self.sampled,
            "ratio": self.ratio,
            "outside_range": excess > _ROUNDING,
            "outside_combination": self.novelty > 1 + _ROUNDING,
            "excess": excess,
            "covariate": pd.Categorical(names[furthest]),
        }
        return pd.DataFrame(columns, index=self.problem.grid.table.index)

    @property
    def _excess(self) -> np.ndarray:
        return np.asarray(np.max([np.zeros(len(self.abundance)), *self.excesses.values()], axis=0))

    @cached_property
    def _numbers(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {
            name: (seen.to_numpy(float), cells.to_numpy(float))
            for name, (seen, cells) in self.covariates.items()
            if is_numeric(seen) and is_numeric(cells) and seen.max() > seen.min()
        }
