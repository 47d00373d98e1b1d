"""A newcomer's slips in Python get a message that names the argument, and no traceback from deep inside."""

import inspect
from functools import cache

import pandas as pd
import pytest

import densurf
from densurf import InputError, plots
from densurf.results import record
from densurf.results.comparison import files as comparison_files
from densurf.results.folder import output_folder
from densurf.results.study import files as study_files
from tests.cli.harness import QUICK, refusal, write_example
from tests.jobs.jobs import small_fit

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
RECORDS = {
    "survey",
    "detection",
    "fit",
    "model",
    "surface",
    "diagnostics",
    "bootstrap",
    "ensemble",
    "comparison",
}
FUNCTIONS = [getattr(module, name) for module in (densurf, plots) for name in module.__all__]
TAKERS = [
    (function, name)
    for function in filter(inspect.isfunction, FUNCTIONS)
    for position, name in enumerate(inspect.signature(function).parameters)
    if name in RECORDS and (position == 0 or name != "model")
    if function is not densurf.availability  # Its `surface` is a time.
]


@cache
def sound_arguments():
    fit = small_fit()
    return {
        **dict.fromkeys(("fit", "model", "surface"), fit),
        "survey": fit.survey,
        "detection": fit.detection,
        "diagnostics": densurf.diagnose(fit, simulations=19),
        "models": {"flat": densurf.Model()},
    }


@pytest.mark.parametrize(("function", "name"), TAKERS, ids=lambda each: getattr(each, "__name__", each))
@pytest.mark.parametrize("wrong", [pd.DataFrame({"x": [1.0]}), "segments.csv"], ids=["table", "text"])
def test_a_table_or_text_in_place_of_any_record(function, name, wrong, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = {
        key: sound_arguments().get(key, "x.gpkg")
        for key, each in inspect.signature(function).parameters.items()
        if each.default is each.empty and each.kind is each.POSITIONAL_OR_KEYWORD
    }
    with pytest.raises(InputError, match=r"DataFrame|\bstr\b|segments\.csv"):
        function(**arguments | {name: wrong})


SLIPS = {
    "A term is a Detection": lambda f: densurf.fit(f.survey, f.detection),
    "`time` must be text": lambda f: densurf.Model(time=2020),
    "`multipliers` must be a dictionary": lambda f: densurf.design_based(
        f.survey, f.detection, multipliers=0.5
    ),
    "Use tweedie or negative_binomial": lambda f: densurf.Model(family="quasipoisson"),
    "Use negative_binomial": lambda f: densurf.Model(family="nbinom2"),
    "candidate 'half_normal' is neither": lambda f: densurf.rank_detections(f.survey, ["half_normal"]),
    "`table` must be a DataFrame": lambda f: f.detection.probability("segments.csv"),
    "`checkpoint` must be text or a path": lambda f: densurf.bootstrap(f, 2, checkpoint=True),
    "Name one region": lambda f: f.abundance(["west", "east"]),
    "`regions` must be text": lambda f: f.predict(f.survey.grid, regions=["side"]),
    "`term` must be text": lambda f: f.smooth(0),
    "`models` must be a dictionary": lambda f: densurf.Results(f.survey, f),
    "Make one with densurf.ensemble": lambda f: densurf.Results(f.survey, {"a": f}, ensemble={"a": 1}),
    "`path` must be text or a path": lambda f: densurf.load(None),
    "`on` must name": lambda f: densurf.ThinPlate(on=1),
    "`shrink` must be True or False": lambda f: densurf.Tensor(shrink="no"),
    "`power` must be a number": lambda f: densurf.Tweedie(power="1.5"),
    "theta is '2'": lambda f: densurf.NegativeBinomial(theta="2"),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(message):
    with pytest.raises(InputError, match=message):
        SLIPS[message](small_fit())


def test_a_coast_given_as_a_file_is_stored_as_its_shape(tmp_path):
    (tmp_path / "coast.csv").write_text("x,y\n0,0\n200,0\n200,100\n0,100\n")
    results = densurf.Results(small_fit().survey, coast=str(tmp_path / "coast.csv"))
    assert densurf.Results.from_state(results.to_state()).coast.area == 20_000


KINDS = (record.FILES, comparison_files.FILES, study_files.FILES)


@pytest.mark.parametrize("earlier", KINDS, ids=lambda files: files[0])
def test_a_folder_takes_only_its_own_kind_of_result_again(earlier, tmp_path):
    for name in earlier:
        (tmp_path / name).write_text("earlier")
    for later in KINDS:
        if later is not earlier:
            with pytest.raises(InputError, match="another analysis"), output_folder(tmp_path, later):
                pass
    with output_folder(tmp_path, earlier):
        assert (tmp_path / "report.html").read_text() == "earlier"


@pytest.mark.parametrize("command", ["run", "compare"])
def test_the_commands_leave_a_report_of_another_kind(command, tmp_path):
    file = write_example(tmp_path, QUICK)
    for name in study_files.FILES:
        (tmp_path / name).write_text("earlier")
    assert "another analysis" in refusal(command, file, "--out", tmp_path)
    assert (tmp_path / "report.html").read_text() == "earlier"
