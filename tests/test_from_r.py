"""densurf as R calls it, through reticulate."""

import inspect
import os
import re
import subprocess
import sys
import warnings
from importlib import import_module

import pandas as pd
import pytest

import densurf
from densurf._support.arguments import takes_r_values
from tests.cli.harness import write_example
from tests.requirements import absent, needs_program
from tests.test_docs import BLOCK, ROOT
from tests.test_public_surface import CONSTRUCTED, MODULES, documented

REQUIREMENTS = 'if (length(find.package(c("reticulate", "sf"), quiet = TRUE)) < 2) quit(status = 77)\n'
START = 'densurf <- reticulate::import("densurf")\nsource(densurf$r_script())\n'


def run_r(code, folder):
    """The numbers that the code prints after a line `numbers`."""
    (folder / "code.R").write_text(REQUIREMENTS + code, encoding="utf-8")
    ran = subprocess.run(
        [needs_program("Rscript"), "code.R"],
        cwd=folder,
        env={**os.environ, "RETICULATE_PYTHON": sys.executable},
        capture_output=True,
        text=True,
        check=False,
    )
    if ran.returncode == 77:
        absent("R lacks reticulate or sf")
    assert ran.returncode == 0, ran.stderr
    return [float(word) for word in ran.stdout.partition("numbers\n")[2].split()]


@pytest.mark.manual
def test_the_page_gives_pythons_numbers(tmp_path):
    folder = write_example(tmp_path / "example").parent
    (page,) = (ROOT / "docs").rglob("from_r.md")
    code = "".join(code for language, code in BLOCK.findall(page.read_text()) if language == "r")
    code += """
        stopifnot(is.data.frame(fit$cells), inherits(pieces, "sf"))
        cat("numbers\n", sum(fit$cells$abundance), sum(grid$area), sum(pieces$Effort))
    """
    total, area, effort = run_r(code, tmp_path)
    tables = [folder / f"{name}.csv" for name in ("segments", "observations", "grid")]
    survey = densurf.read_survey(*tables[:2], grid=tables[2], units="km")
    detection = densurf.fit_detection(survey, truncation=1, key="hazard_rate")
    with warnings.catch_warnings(action="ignore", category=densurf.DensurfWarning):
        fit = densurf.fit(survey, densurf.ThinPlate(k=30), method="reml", detection=detection)
    assert total == pytest.approx(fit.abundance().abundance, rel=1e-5)
    # At 57.2 degrees north, a degree of latitude is 111.36 km and one of longitude 60.45 km.
    assert area == pytest.approx(0.4 * 111.36 * 0.6 * 60.45, rel=2e-3)
    assert effort == pytest.approx(2 * 0.4 * 111.36, rel=1e-3)


@pytest.mark.manual
def test_tables_make_the_round_trip(tmp_path):
    code = """
        library(sf)
        same <- reticulate::py_eval("lambda table: table")
        table <- data.frame(
            level = factor(c("low", NA, "high"), c("low", "high")), text = c("\\u00e5", NA, "NA"),
            count = c(1L, NA, 3L), amount = c(0.1, NA, Inf), seen = c(TRUE, NA, FALSE),
            time = as.POSIXct(c("2024-06-01 10:00:05", NA, "1960-01-01 00:00:00"), tz = "UTC")
        )
        for (rows in list(1:3, 1, integer())) stopifnot(isTRUE(all.equal(same(table[rows, ]), table[rows, ])))
        nested <- reticulate::py_eval("lambda tables: tables['one']")
        stopifnot(isTRUE(all.equal(nested(list(one = table)), table)))
        places <- st_as_sf(data.frame(id = 1:2, x = 5e5, y = 6e6 + 1:2), coords = c("x", "y"), crs = 32633)
        stopifnot(st_crs(same(places)) == st_crs(places))
        stopifnot(st_coordinates(same(places)) == st_coordinates(places))
        matrix <- reticulate::py_eval("lambda: __import__('numpy').arange(6.0).reshape(2, 3)")()
        stopifnot(matrix[2, ] == 3:5)
    """
    run_r(START + code, tmp_path)


@pytest.mark.manual
def test_an_r_users_values_are_understood(tmp_path):
    code = """
        library(sf)
        hauls <- expand.grid(x = 1:10, y = 1:3, year = c(2020, 2021))
        hauls <- transform(hauls, gear = factor(c("z", "a"), c("z", "a")), area = 1)
        hauls$catch <- ifelse(hauls$year == 2020, 4, 8)
        survey <- densurf$read_survey(
            st_as_sf(hauls, coords = c("x", "y")), grid = hauls[1:30, c("x", "y", "gear", "area")],
            transect = "plot", response = "catch", units = "km"
        )
        fit <- densurf$fit(survey, family = "poisson", formula = "gear + factor(year)", time = "year")
        stopifnot(any(grepl("gear.*a.?$", rownames(fit$coefficients))), is.numeric(fit$fitted))
        stopifnot(is.data.frame(densurf$index(fit)))
        stopifnot(any(grepl("interval", capture.output(print(fit$abundance())))))
        west <- st_sfc(st_polygon(list(cbind(c(0.5, 5.5, 5.5, 0.5, 0.5), c(0.5, 0.5, 3.5, 3.5, 0.5)))))
        drawn <- densurf$totals(fit, list(west = west), time = 2020)$table
        halved <- list(seen = densurf$Multiplier(list(`2020` = 1, `2021` = 0.5), by = "year"))
        doubled <- densurf$fit(
            survey, family = "poisson", formula = "factor(year)", time = "year", multipliers = halved
        )
        replicates <- densurf$bootstrap(fit, replicates = 20, seed = 2, threads = 1)$replicates
        cat("numbers\n", fit$abundance(time = 2021)$plug_in, drawn$plug_in)
        cat("", doubled$abundance(time = 2021)$plug_in, nrow(replicates))
    """
    assert run_r(START + code, tmp_path) == pytest.approx([240, 60, 480, 20], rel=1e-4)


def test_whole_floats_and_lone_values_are_taken_as_declared():
    assert repr(densurf.Tensor(k=[5.0, 4.0])) == repr(densurf.Tensor(k=[5, 4]))
    contest = densurf.simulation.Contest(sizes=50.0, bases="spde")
    assert repr((contest.sizes, contest.bases)) == repr(([50], ["spde"]))
    with pytest.raises(densurf.InputError, match=r"30\.5"):
        densurf.ThinPlate(k=30.5)


def called_by_users(module):
    members = documented(module)[1]
    for name in import_module(module).__all__:
        exported = getattr(import_module(module), name)
        if not inspect.isclass(exported):
            yield exported
        elif name in CONSTRUCTED or "Parameters\n" in exported.__doc__:
            yield exported.__init__
        yield from (getattr(exported, member, None) for member in members.get(name, ()))


@pytest.mark.parametrize("module", [module for module in MODULES if module != "densurf.extend"])
def test_all_that_wants_a_whole_number_takes_rs(module):
    wrapper = takes_r_values(lambda: None).__code__
    strict = [
        function.__qualname__
        for function in filter(inspect.isfunction, called_by_users(module))
        for parameter in inspect.signature(function).parameters.values()
        if re.match(r"(<class ')?(\w+ \| )*int\b", str(parameter.annotation))
        and function.__code__ is not wrapper
    ]
    assert strict == []


@pytest.mark.parametrize("column", [{"size": [2, -(2**31)]}, {"geometry": [[1.0, 2.0], [3.0, 4.0]]}])
def test_what_reticulate_has_garbled_is_refused(column):
    plots = pd.DataFrame({"area": 1.0, "count": [1, 2], **column})
    with pytest.raises(densurf.InputError, match=r"source\(densurf\$r_script\(\)\)"):
        densurf.read_survey(plots, transect="plot", response="count", units="km")
