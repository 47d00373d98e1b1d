"""The report, in a browser and as text."""

import re
from dataclasses import replace
from functools import cache
from html import unescape
from urllib.parse import unquote
from xml.etree import ElementTree

import pandas as pd
import pytest
from typer.testing import CliRunner

import densurf
from densurf.cli.main import application
from densurf.results.plots import design
from densurf.results.report.document import write_report
from tests.requirements import needs, needs_program
from tests.results.report.surveys import line_survey, plot_survey, quietly, squares

SHOWN = "<script>alert(1)</script>$x^$=1+1\"'&\\x1b[31m"

CLIPPED = """() => [...document.body.querySelectorAll("*")].filter(each => {
    const box = each.getBoundingClientRect();
    const outside = box.width > 0 && (box.left < -0.5 || box.right > innerWidth + 0.5);
    return outside || (each.clientWidth > 0 && each.scrollWidth > each.clientWidth + 1);
}).map(each => each.outerHTML.slice(0, 100))"""

CLIPPED_IN_FIGURES = """() => [...document.images].flatMap(image => {
    const text = decodeURIComponent(image.src.slice(image.src.indexOf(",") + 1));
    const svg = new DOMParser().parseFromString(text, "image/svg+xml").documentElement;
    document.body.appendChild(svg);
    const frame = svg.getBoundingClientRect();
    const cut = [...svg.querySelectorAll("text")].filter(each => {
        const box = each.getBoundingClientRect();
        return Math.min(box.left - frame.left, frame.right - box.right, box.top - frame.top,
                        frame.bottom - box.bottom) < -1.5;
    }).map(each => image.alt + ": " + each.textContent);
    svg.remove();
    return cut;
})"""


@pytest.fixture(scope="module")
def browser():
    program = needs_program("chromium")
    with needs("playwright.sync_api").sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=program)
        yield chromium
        chromium.close()


@pytest.fixture(scope="module")
def hostile_report(hostile, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    hostile.save(folder)
    return folder / "report.html"


@pytest.fixture(scope="module")
def beluga_report(reference_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("beluga")
    with quietly():
        densurf.run(reference_data / "beluga" / "2022.toml", folder, replicates=10, threads=1)
    return folder / "report.html"


REPORTS = [
    "hostile_report",
    pytest.param("beluga_report", marks=pytest.mark.slow),
    pytest.param("point_process", marks=pytest.mark.slow),
    pytest.param("prey", marks=pytest.mark.study),
    pytest.param("dynamics", marks=pytest.mark.study),
]


@pytest.fixture(scope="module")
def joint_report(tmp_path_factory):
    @cache
    def report(kind):
        folder = tmp_path_factory.mktemp(kind)
        assert CliRunner().invoke(application(), ["example", str(folder), "--kind", kind]).exit_code == 0
        with quietly():
            densurf.run(folder / "run.toml", folder / "results")
        return folder / "results" / "report.html"

    return report


def page_of(results, tmp_path):
    write_report(results, tmp_path / "report.html")
    return (tmp_path / "report.html").read_text("utf-8")


def sections(html):
    return re.findall(r"<h2[^>]*>(.*?)</h2>", html)


def headline(html):
    return [unescape(line) for line in re.findall(r'<p class="(?:label|value|detail)">(.*?)</p>', html)[:4]]


def figure_texts(html):
    images = (ElementTree.fromstring(unquote(each)) for each in re.findall(r'src="data:[^,]*,(.*?)"', html))
    return ["".join(text.text or "" for text in svg.iterfind(".//{*}text")) for svg in images]


@pytest.mark.parametrize("width", [400, 1400])
@pytest.mark.parametrize("report", REPORTS)
def test_a_browser_shows_all_of_it_with_no_errors_or_requests(browser, request, report, width):
    is_joint = not report.endswith("_report")
    file = request.getfixturevalue("joint_report")(report) if is_joint else request.getfixturevalue(report)
    address, events = file.as_uri(), []
    page = browser.new_page(viewport={"width": width, "height": 900})
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: events.append(str(what)))
    page.on("request", lambda sent: sent.url.startswith((address, "data:")) or events.append(sent.url))
    page.goto(address)
    assert page.evaluate("document.images.length") > (10 if is_joint else 20)
    assert page.evaluate("[...document.images].every(each => each.naturalWidth > 0 && each.alt)")
    assert page.evaluate("document.scripts.length") == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(CLIPPED) == []
    assert events == []
    assert page.evaluate(CLIPPED_IN_FIGURES) == []
    page.close()


def test_the_tests_of_clipping_can_fail(browser, hostile_report):
    page = browser.new_page(viewport={"width": 400, "height": 900})
    page.goto(hostile_report.as_uri())
    page.evaluate("document.querySelector('h1').style.whiteSpace = 'nowrap'")
    page.evaluate("document.images[0].src = document.images[0].src.replace(/viewBox='0 0/, `viewBox='99 0`)")
    assert page.evaluate(CLIPPED)
    assert page.evaluate(CLIPPED_IN_FIGURES)
    page.close()


@pytest.mark.slow
def test_the_beluga_report_is_small_and_has_every_section(beluga_report):
    html = beluga_report.read_text("utf-8")
    assert beluga_report.stat().st_size < 5e6
    assert sections(html) == [
        *("Estimates", "Sources of variance", "Sensitivity", "Detection", "Maps"),
        *("Models", "Residuals", "Bootstrap", "Methods"),
    ]
    results = densurf.load(beluga_report.parent)
    estimate = results.recommended
    low, high = estimate.interval
    assert headline(html)[1:3] == [
        f"{estimate.abundance:,.0f}",
        f"95% interval {low:,.0f} to {high:,.0f}; CV {estimate.cv:.3f}",
    ]
    assert all(checksum in html for checksum in results.provenance["inputs"].values())


def test_hostile_names_stay_text(browser, hostile_report):
    page = browser.new_page()
    page.goto(hostile_report.as_uri())
    assert page.title() == page.inner_text("h1") == SHOWN
    assert page.locator("tbody th").all_inner_texts().count(SHOWN) > 5
    assert "</td>failed" in page.inner_text(".warnings")
    page.close()
    drawn = figure_texts(hostile_report.read_text("utf-8"))
    assert sum(SHOWN.replace(" ", "") in text.replace(" ", "") for text in drawn) >= 5
    assert any("$y_$" in text for text in drawn)
    cells = pd.read_csv(hostile_report.with_name("cells.csv"), dtype=str)
    assert not cells["side"].str.startswith(("=", "+", "-", "@")).any()


def test_the_command_rebuilds_the_same_report_from_the_store_alone(tmp_path):
    with quietly():
        survey = plot_survey(squares(5))
        densurf.Results(survey, {"flat": densurf.fit(survey, family="poisson", formula="depth")}).save(
            tmp_path
        )
    first = (tmp_path / "report.html").read_bytes()
    for name in ("report.html", "summary.json", "cells.csv"):
        (tmp_path / name).unlink()
    assert CliRunner().invoke(application(), ["report", str(tmp_path)]).exit_code == 0
    assert (tmp_path / "report.html").read_bytes() == first
    assert sections(first.decode()) == ["Estimates", "Sources of variance", "Maps", "Models", "Methods"]
    assert CliRunner().invoke(application(), ["report", str(tmp_path / "absent")]).exit_code == 2
    assert not (tmp_path / "absent").exists()


def test_a_design_based_run_leads_with_its_own_estimate(reference_data, tmp_path):
    with quietly():
        results = densurf.run(reference_data / "flatfiles" / "minke.toml")
    html = page_of(results, tmp_path)
    assert headline(html)[:2] == ["Recommended abundance", f"{results.design_based.abundance:,.0f}"]
    assert sections(html) == ["Estimates", "Sources of variance", "Detection", "Methods"]


def test_without_an_area_it_leads_with_density(tmp_path):
    with quietly():
        survey = plot_survey(None)
        results = densurf.Results(survey, design_based=densurf.design_based(survey))
    label, value = headline(page_of(results, tmp_path))[:2]
    assert label == "Density per km²"
    assert float(value) == pytest.approx(survey.segments["count"].sum() / 75, rel=1e-3)


def test_when_every_model_fails_it_gives_no_number(tmp_path):
    html = page_of(
        densurf.Results(plot_survey(squares(5)), failures={"spde": "It did not converge."}), tmp_path
    )
    assert headline(html)[1:3] == ["Not estimated", "No model converged."]
    assert "spde: It did not converge." in html


def test_several_times_get_a_total_and_a_map_each(tmp_path):
    with quietly():
        survey = line_survey(squares(5), years=(2020, 2023))
        detection = densurf.fit_detection(survey, key="half_normal", truncation=1.0)
        fit = densurf.fit(
            survey, family="poisson", formula="factor(year) + x", time="year", detection=detection
        )
    html = page_of(densurf.Results(survey, {"yearly": fit}), tmp_path)
    assert headline(html)[0] == "Abundance, as a mean over 2 values of year"
    assert "its abundance is their mean" in html
    for year in (2020, 2023):
        assert f'alt="{year}: Density at each time' in html
        assert re.search(rf">{year}</th>\s*<td[^>]*>{fit.abundance(time=year).abundance:,.0f}<", html)


def test_totals_of_groups_are_named_so_and_stand_beside_the_design_based_groups(tmp_path):
    with quietly():
        survey = line_survey(squares(5))
        survey.observations["size"] = 3.0
        detection = densurf.fit_detection(survey, key="half_normal", truncation=1.0)
        shared = {"family": "poisson", "response": "groups", "detection": detection}
        fits = {"flat": densurf.fit(survey, **shared), "slope": densurf.fit(survey, formula="x", **shared)}
        design, ensemble = (
            densurf.design_based(survey, detection),
            densurf.ensemble(fits, {"flat": 3, "slope": 1}),
        )
    results = densurf.Results(survey, fits, design_based=design, ensemble=ensemble)
    html, groups = page_of(results, tmp_path), f"{design.abundance / 3:,.0f}"
    for name in ("flat", "Design-based"):
        assert re.search(rf">{name} \(groups\)</th>\s*<td[^>]*>{groups}<", html)
    assert ">Ensemble (groups)<" in html
    assert ">0.75<" in html
    assert "ensemble (groups)" in str(results)
    assert "design-based (groups)" in str(results)


def test_models_without_an_ensemble_are_listed_and_their_priors_shown(tmp_path):
    with quietly():
        survey = plot_survey(squares(5))
        told = densurf.fit(survey, family="poisson", formula="depth", priors={"depth": densurf.Normal(0, 2)})
        results = densurf.Results(survey, {"flat": densurf.fit(survey, family="poisson"), "told": told})
    html = page_of(results, tmp_path)
    assert headline(html)[1] == "2 separate estimates"
    assert f"told: {told.abundance().abundance:,.0f}. 95% interval" in html
    assert "normal, mean 0, SD 2" in html


def test_a_figure_that_fails_is_reported_and_loses_nothing_else(hostile, tmp_path, monkeypatch):
    monkeypatch.setattr(design, "effort", lambda *_, **__: 1 / 0)
    with pytest.warns(RuntimeWarning, match="section on maps is incomplete"):
        html = page_of(replace(hostile, models={}, ensemble=None, diagnostics={}, detection=None), tmp_path)
    assert "ZeroDivisionError" in html
    assert sections(html)[-1] == "Methods"
