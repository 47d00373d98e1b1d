"""The record of a failed check."""

import pytest

from densurf import Check, InputError
from densurf.model.check import checks_state, restore_checks

SENTENCES = {"symptom": "It is odd.", "cause": "It was bent.", "remedy": "Straighten it."}


@pytest.mark.parametrize(
    ("name", "severity"), [("correction", "grave"), ("long_range", "note"), ("a_plugins_own", "caution")]
)
def test_a_check_stored_without_a_severity_takes_it_from_its_name(name, severity):
    (check,) = restore_checks([{"name": name, **SENTENCES}])
    assert (check.severity, check.grave) == (severity, severity == "grave")


def test_a_stated_severity_is_stored():
    checks = (Check("long_range", **SENTENCES, severity="grave"),)
    assert restore_checks(checks_state(checks)) == checks


def test_an_unknown_severity_is_refused():
    with pytest.raises(InputError, match="note, caution, grave"):
        Check("bound", **SENTENCES, severity="fatal")
