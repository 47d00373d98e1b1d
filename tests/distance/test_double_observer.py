import numpy as np
import pandas as pd
import pytest
from scipy import special

from densurf._support.errors import DensurfWarning, InputError
from densurf.distance.design_based import design_based
from densurf.distance.detection import fit_detection, fit_double_observer
from densurf.distance.multipliers import Multiplier
from tests.distance.distance_surveys import as_survey, population

DENSITY = 3.0


def records(animals, first, second):
    rows = [
        animals.assign(observer=n, detected=seen.astype(int))[first | second]
        for n, seen in ((1, first), (2, second))
    ]
    return pd.concat(rows, ignore_index=True)


def two_observers(seed, density=DENSITY):
    """Both observers miss the same faint animals far from the line, so they are independent only on it."""
    rng = np.random.default_rng(seed)
    segments, animals = population(rng, density)
    visible = rng.random(len(animals)) < np.exp(-(animals["distance"] ** 2) / (2 * 0.45**2))
    first, second = (
        visible & (rng.random(len(animals)) < special.expit(logit - 0.6 * animals["beaufort"]))
        for logit in (1.0, 0.3)
    )
    return segments, records(animals, first, second)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observers", "formula"),
    [("trial", "distance + beaufort"), ("independent", "distance + beaufort + observer")],
)
def test_recovers_trackline_detection_and_density_with_honest_cvs(observers, formula):
    seas, found = pd.DataFrame({"beaufort": [0.0, 2.0]}), []
    missed = [special.expit(0.6 * seas["beaufort"].to_numpy() - logit) for logit in (1.0, 0.3)]
    truth = 1 - missed[0] * (missed[1] if observers == "independent" else 1)
    for seed in range(40):
        survey = as_survey(*two_observers(seed))
        detection = fit_detection(survey, truncation=1, observers=observers)
        trackline = fit_double_observer(survey, detection, formula=formula)
        result = design_based(survey, detection, multipliers={"trackline": trackline})
        cvs = [trackline.cv_of_total(seas, share) for share in np.eye(2)]
        found.append([*(trackline.at(seas) / truth), result.density / DENSITY, *cvs, result.cv])
    ratios, cvs = np.hsplit(np.array(found), 2)
    assert np.all(np.abs(ratios.mean(axis=0) - 1) < 3 * ratios.std(axis=0) / np.sqrt(40))
    np.testing.assert_allclose(cvs.mean(axis=0), ratios.std(axis=0), rtol=0.35)


def test_constant_models_are_the_binomial_and_petersen_estimates():
    survey = as_survey(*two_observers(0))
    seen = survey.observations.pivot(index="object", columns="observer", values="detected").to_numpy()
    (first, second), both = seen.sum(axis=0), seen.prod(axis=1).sum()
    alone = fit_detection(survey, observers="trial", truncation=1)
    trial = fit_double_observer(survey, alone, formula="1")
    assert alone.n == first
    assert trial.value == pytest.approx(both / second, rel=1e-4)
    assert trial.cv == pytest.approx(np.sqrt((1 - both / second) / both), rel=1e-4)
    pooled = fit_detection(survey, observers="independent", truncation=1)
    independent = fit_double_observer(survey, pooled, formula="observer")
    assert pooled.n == len(seen)
    assert pooled.n / independent.value == pytest.approx(first * second / both, rel=1e-4)
    assert str(Multiplier.from_state(independent.to_state())) == str(independent)


def test_an_observer_who_misses_nothing_gives_the_limiting_fit():
    segments, table = two_observers(0)
    survey = as_survey(segments, table.assign(detected=table["detected"] | (table["observer"] == 1)))
    with pytest.warns(DensurfWarning, match="runs to infinity"):
        trackline = fit_double_observer(survey, fit_detection(survey, observers="trial"))
    assert (trackline.value, trackline.cv) == pytest.approx((1, 0), abs=1e-3)


def test_bad_double_observer_data_are_refused():
    segments, table = two_observers(0)

    def fit(rows, formula="distance"):
        survey = as_survey(segments, rows)
        return fit_double_observer(survey, fit_detection(survey, observers="trial"), formula=formula)

    with pytest.raises(InputError, match="a row for each of two observers"):
        fit_detection(as_survey(segments, table))
    with pytest.raises(InputError, match="one row for each observer"):
        fit(table.iloc[1:])
    duplicate = table.groupby("object")["detected"].transform("min") == 1
    with pytest.raises(InputError, match=r"no object .* was seen by both"):
        fit(table[~duplicate])
    with pytest.raises(InputError, match="runs to 0"):
        fit(table[~duplicate | (table["beaufort"] < 2)], "factor(beaufort)")
    with pytest.raises(InputError, match=r"'beaufort'.*lacks"):
        fit(table, "beaufort").at(segments.drop(columns="beaufort"))
