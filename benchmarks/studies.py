"""Run the study files in examples/studies, and write their tables into the manual.

python -m benchmarks.studies [coverage] [meshes]
"""

import sys

from benchmarks.manual import ROOT, write_table
from densurf.simulation import read_study, simulate


def measures_of(name):
    measures = simulate(read_study(ROOT / "examples" / "studies" / f"{name}.toml")).measures.droplevel(
        "design"
    )
    return measures[~measures.index.get_level_values("estimator").str.endswith("plug-in")]


def by_truth(name, cell):
    """A row for each truth, and a column for each estimator."""
    measures = measures_of(name)
    estimators = measures.index.unique("estimator")
    rows = [
        [truth, *(cell(measures.loc[truth, estimator]) for estimator in estimators)]
        for truth in measures.index.unique("truth")
    ]
    write_table(f"{name} study", ["Truth", *(f"`{estimator}`" for estimator in estimators)], rows)


STUDIES = {
    "coverage": lambda: by_truth("coverage", lambda row: f"{row.coverage:.1%}, {row.interval_score:.2f}"),
    "meshes": lambda: by_truth(
        "meshes", lambda row: f"{row.bias:+z.0%} ± {row.bias_error:.0%}, {row.rmse:.0%}"
    ),
}

if __name__ == "__main__":
    for study in sys.argv[1:] or STUDIES:
        STUDIES[study]()
