"""The point-process examples, the paper's simulation, and the Laplace approximation against NUTS."""

import numpy as np
import pandas as pd
import pytest
import shapely

import densurf
from densurf import joint
from examples import observer_bias, point_process
from tests.joint.nuts import against_nuts, draws_gap, manual_table


def test_correcting_for_effort_lowers_the_error_and_the_bias():
    found = observer_bias.study(1, 20, replicates=4)
    corrected, uncorrected = (each.median(numeric_only=True) for _, each in found.groupby("model"))
    assert corrected["squared_error"] < uncorrected["squared_error"] / 4
    assert abs(corrected["centre_error"]) < 5 < 10 < uncorrected["centre_error"]


@pytest.mark.study
def test_the_papers_observers(measured):
    rows = []
    for name, observers in observer_bias.OBSERVERS.items():
        found = observer_bias.study(*observers, replicates=30)
        corrected, uncorrected = (model["squared_error"].to_numpy() for _, model in found.groupby("model"))
        medians = found.groupby("model").median().loc[["uncorrected", "corrected"]]
        pairs = (1e8 * medians["squared_error"], medians["centre_error"])
        improved = np.sum(corrected < uncorrected)
        assert improved > 20
        rows.append(
            [
                name,
                medians["sightings"].iloc[0],
                *("{:.1f}, {:.1f}".format(*pair) for pair in pairs),
                improved,
            ]
        )
    header = [
        "Observers",
        "Sightings",
        "Distribution's MSE, times 10^8",
        "Its centre's error, northwards",
        "Improved",
    ]
    measured("observers", header, rows)


@pytest.mark.study
def test_the_example_finds_the_pods(tmp_path, capsys):
    point_process.main(["--out", str(tmp_path), "--draws", "32", "--max-edge", "6"])
    fit, use = joint.JointFit.load(tmp_path / "fit.h5"), joint.SpaceUse.load(tmp_path / "space_use.h5")
    assert "pod L log_sd" in fit.coefficients.index
    found = fit.coefficients.loc[["whales temperature", "fleet Intercept", "sound Intercept"]]
    assert (np.abs(found["estimate"] - [-0.5, 0, np.log(point_process.HEARD)]) < 3 * found["se"]).all()
    truth = point_process.true_intensity(use.cells)
    assert np.corrcoef(np.log(truth), np.log(use.cells["intensity"]))[0, 1] > 0.75
    assert joint.Refits.load(tmp_path / "refits.h5").converged.all()
    assert (tmp_path / "july.png").read_bytes().startswith(b"\x89PNG")
    assert "DIC" in capsys.readouterr().out


def small_model():
    """Points at their exact positions, under effort that falls to the south, and 30 counts."""
    rng, side = np.random.default_rng(1), 400
    mesh = joint.mesh_cells(shapely.box(0, 0, side, side), max_edge=100, split=True, units="km")
    cells = mesh.cells.assign(effort=np.exp((mesh.cells["y"] - side) / 150))

    def truth(at):
        return np.exp(-6.5 + np.sin(at["x"] / 70) + 0.7 * np.cos(at["y"] / 90))

    near = pd.DataFrame(rng.uniform(0, side, (rng.poisson(0.01 * side**2), 2)), columns=["x", "y"])
    seen = near[0.01 * rng.random(len(near)) < truth(near) * np.exp((near["y"] - side) / 150)]
    plots = pd.DataFrame(rng.uniform(0, side, (30, 2)), columns=["x", "y"])
    plots["count"] = rng.poisson(1000 * truth(plots))
    field = densurf.SPDE(
        nodes=mesh.nodes, triangles=mesh.triangles, range_prior=(150, 0.05), sd_prior=(1.5, 0.05)
    )
    intensity = joint.Effects("whales") + joint.Latent("field", field)
    likelihoods = [
        joint.presence_only("boats", seen, cells, intensity + joint.Effects("effort"), exact=("x", "y")),
        joint.Likelihood("plots", plots, "count", intensity + np.log(1000)),
    ]
    halves = cells.assign(half=np.where(cells["y"] > side / 2, "north", "south"))
    return joint.fit(likelihoods, {"whales": joint.Total(joint.exp(intensity), halves, by="half")})


@pytest.mark.slow
def test_against_nuts(measured):
    table = against_nuts(small_model(), draws=4000)
    rows = {
        "Total, north": "whales north",
        "Total, south": "whales south",
        "Intercept": "whales Intercept",
        "Log range": "field log_range",
    }
    measured("point NUTS", *manual_table(table, rows))
    totals = table.loc[["effort Intercept", "whales north", "whales south"]]
    assert (totals["shift"].abs() < 0.15).all()
    assert ((totals["ratio"] - 1).abs() < 0.1).all()
    assert (draws_gap(totals) < 0.3).all()
    # The field's parameters are at their joint mode, which is not the mean of a skewed posterior.
    assert (table["shift"].abs() < 1).all()
