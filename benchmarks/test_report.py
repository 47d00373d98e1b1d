"""What the report adds to a beluga run."""

import time
import warnings

import pytest

import densurf
from densurf.results.report.document import write_report


@pytest.mark.parametrize("year", [2017, 2022])
def test_the_beluga_report(benchmark, figures, reference_data, tmp_path, year):
    with warnings.catch_warnings(action="ignore", category=densurf.DensurfWarning):
        results = densurf.run(reference_data / "beluga" / f"{year}.toml")
    results.summary()  # A run computes this with or without a report.
    began = time.process_time()
    benchmark.pedantic(write_report, (results, tmp_path / "report.html"))
    figures["CPU seconds"], figures["seconds"] = time.process_time() - began, benchmark.stats["min"]
    figures["MB"] = (tmp_path / "report.html").stat().st_size / 1e6
