"""Draw the pictures of the README and the tutorials: `python docs/images/draw.py [example] [TUTORIAL]...`."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

from matplotlib import rcParams
from matplotlib.figure import Figure

import densurf
from densurf import plots

IMAGES = Path(__file__).resolve().parent


@contextmanager
def beside_the_example() -> Iterator[None]:
    """Work in a new folder that holds the example survey."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        subprocess.run([sys.executable, "-m", "densurf", "example", "example"], check=True)
        yield


def draw_tutorial(name: str) -> None:
    """It saves its own figures."""
    text = (IMAGES.parent / "tutorials" / f"{name}.md").read_text("utf-8")
    for command in re.findall(r"^\$ (densurf .*)", text, re.MULTILINE):
        subprocess.run([sys.executable, "-m", *command.split()], check=True)
    code = re.findall(r"^```python\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)
    subprocess.run([sys.executable, "-c", "\n".join(code)], check=True)
    for picture in Path().glob("*.png"):
        shutil.copy(picture, IMAGES)


def draw_example() -> None:
    truth = json.loads(Path("example/truth.json").read_text())["abundance"]
    results = densurf.run("example/run.toml")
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
        {"recommended": results.recommended, **results.models, "design-based": results.design_based},
        ax=totals,
    )
    totals.axvline(truth, color="#d55e00", linestyle="--", linewidth=1)
    totals.set(title="Totals, and the truth", xlabel="Abundance, 95% interval")
    totals.spines[["top", "right"]].set_visible(False)
    figure.savefig(IMAGES / "example.png", dpi=130, bbox_inches="tight")


if __name__ == "__main__":
    tutorials = [page.stem for page in IMAGES.parent.glob("tutorials/*.md")]
    for name in sys.argv[1:] or ["example", *tutorials]:
        with beside_the_example():
            if name == "example":
                draw_example()
            else:
                draw_tutorial(name)
