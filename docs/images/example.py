"""Draw example.png from the folders of the example and its run: `python example.py EXAMPLE RESULTS`."""

import json
import sys
from pathlib import Path

from matplotlib import rcParams
from matplotlib.figure import Figure

import densurf
from densurf import plots

truth = json.loads((Path(sys.argv[1]) / "truth.json").read_text())["abundance"]
results = densurf.load(sys.argv[2])

rcParams.update({"font.size": 9, "axes.titlelocation": "left", "axes.edgecolor": "#77818a"})
figure = Figure(figsize=(11, 3.5))
effort, density, totals = (
    figure.add_axes(box)
    for box in ((0.045, 0.2, 0.31, 0.72), (0.405, 0.1, 0.31, 0.82), (0.81, 0.2, 0.18, 0.72))
)
plots.effort(
    results.survey, results.detection, title="Effort and animals seen", coast=results.coast, ax=effort
)
plots.density(results.ensemble, title="Estimated density", coast=results.coast, ax=density)
effort.set_anchor("S")
density.set_position((0.405, 0.2, 0.31, 0.72))
figure.axes[-1].set_position((0.43, 0.1, 0.26, 0.03))
plots.estimates(
    {"ensemble": results.ensemble, **results.models, "design-based": results.design_based}, ax=totals
)
totals.axvline(truth, color="#d55e00", linestyle="--", linewidth=1)
totals.set(title="Totals, and the truth", xlabel="Abundance, 95% interval")
totals.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=130, bbox_inches="tight")
