"""What spreadsheets and exports leave in a table that would pass for data."""

import pandas as pd
import pytest

from densurf._support.errors import DensurfWarning, InputError
from densurf.survey.prepare.tracks import cut_segments
from densurf.survey.read import read_survey
from densurf.tables.columns import require_columns
from tests.survey.samples import changed, problems, read, tables

FLAT = "Region.Label,Area,Sample.Label,Effort,distance\nS,15,1,10,0.1\nS,15,1,10,0.5\nN,80,2,7,0.2\n"


def read_flat(tmp_path, text):
    (tmp_path / "flat.csv").write_text(text)
    return read_survey(flatfile=tmp_path / "flat.csv", units="km")


@pytest.mark.parametrize("row", ["Total,110,4,27,0.8", "N,80,Total,17,", "SUM,95,3,17,0.8"])
def test_a_flatfiles_row_of_totals_is_refused(tmp_path, row):
    with pytest.raises(InputError, match="totals, which would count as data, in row 5"):
        read_flat(tmp_path, FLAT + row)


def test_a_stratum_may_be_called_total(tmp_path):
    text = FLAT.replace("S,15", "Total,80").replace("N,", "Total,") + "Total,80,3,27,0.8"
    assert read_flat(tmp_path, text).segments["Effort"].sum() == 44


def test_a_grids_row_of_totals_is_refused_without_a_label():
    grid = tables()["grid"]
    grid = pd.concat([grid, grid.sum().to_frame().T])
    assert "totals, which would count as data, in row 81" in problems(grid=grid)[0]
    with pytest.raises(InputError, match="totals"):
        read().read_grid(grid)


def test_a_label_written_with_and_without_a_decimal_point_is_pointed_out(tmp_path):
    with pytest.warns(DensurfWarning, match=r"look-alikes \('1', '1.0'\)"):
        read_flat(tmp_path, FLAT.replace("1,10,0.5", "1.0,10,0.5"))


@pytest.mark.parametrize("code", [-3.4028235e38, 9.96921e36, -1.797e308])
def test_a_code_for_no_data_is_not_taken_for_a_number(code):
    grid = tables()["grid"]
    assert "like a code for no data, in row 3" in problems(grid=changed(grid, "x", [3], code))[0]
    fixes = pd.DataFrame({"Transect.Label": "A", "x": [0, 5, 9], "y": 0, "time": [1, 2, code]})
    with pytest.raises(InputError, match=r"'time' is not a time .* in row 3"):
        cut_segments(fixes, length=3, units="km")
    with pytest.raises(InputError, match=r"'depth' .* no data, in row 3"):
        require_columns(read(grid=changed(grid, "depth", [3], code)).grid, ["depth"], "a model")
