"""FMUs with the habits of other people's. Each refuses any call that the standard forbids."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import botwin as bt
from botwin.cli.starters import fmus
from botwin.data.units import same_unit
from tests.dynamic import room

fmpy = pytest.importorskip("fmpy")
KINDS = [(version, kind) for version in (2, 3) for kind in ("co-simulation", "model exchange")]
TABLE = room.record(13).assign(heat=np.random.default_rng(1).uniform(0, 2, 13))
SERIES = {name: TABLE[name].to_numpy() for name in ("t", "outside", "heat")}
INSIDE = room.whole(**SERIES, **room.TRUTH)["inside"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fmus")


def problem(path, fixed=None, outputs=("inside",), **options):
    simulator = bt.FMU(path, names=room.NAMES, **options)
    return room.problem(simulator, room.RANGES | (fixed or {}), outputs=outputs)


def run(path, table=TABLE, outputs=("inside", "felt"), **options):
    return problem(path, outputs=outputs, **options).run(table, **room.TRUTH)


def test_the_room_itself_refuses_a_get_straight_after_a_set(folder):
    path = room.fmu(folder, 2)
    fmu = fmpy.instantiate_fmu(
        fmpy.extract(path, folder / "own"), fmpy.read_model_description(path, validate=False)
    )
    fmu.setupExperiment(stopTime=1)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    fmu.getReal([1])
    fmu.setReal([4], [1.0])
    with pytest.raises(Exception, match="fmi2GetReal failed"):
        fmu.getReal([1])


@pytest.mark.parametrize(("version", "kind"), KINDS)
def test_an_output_answers_for_its_own_rows_inputs(folder, version, kind):
    found = run(room.fmu(folder, version), kind=kind)
    assert found["inside"].to_numpy() == pytest.approx(INSIDE, abs=1e-5)
    assert found["felt"].to_numpy() == pytest.approx(INSIDE + SERIES["heat"], abs=1e-5)


@pytest.mark.parametrize(
    "options", [{"varying": False}, {"quirk": "INTERNAL"}, {"quirk": "DIFFERENCE"}]
)
def test_a_lag_that_cannot_be_removed_is_named(folder, options):
    path = room.fmu(folder, 3, **options)
    assert run(path, outputs=["inside"])["inside"].to_numpy() == pytest.approx(INSIDE)
    with pytest.warns(bt.ForcingWarning, match="if 'felt' follows them at once"):
        run(path)


def test_a_lag_is_in_the_result_and_the_twin_and_its_cure_works(folder):
    path, data = (
        room.fmu(folder, 2, varying=False),
        TABLE.assign(inside=INSIDE, felt=INSIDE + SERIES["heat"]),
    )
    lagging = problem(path, outputs=["inside", "felt"])
    with pytest.warns(bt.BotwinWarning):
        result, step = bt.calibrate(lagging, data, seed=0), bt.Twin(lagging, seed=0).update(data)
    assert all("the row before" in str(each.warnings) for each in (result, step))
    assert run(path, step=1e-3)["felt"].to_numpy() == pytest.approx(data["felt"], abs=3e-3)


@pytest.mark.parametrize("version", [2, 3])
def test_a_difference_equation_is_not_stepped_twice_in_a_twin_either(folder, version):
    simulator = problem(room.fmu(folder, version, quirk="DIFFERENCE")).simulator
    state, found = None, []
    for rows in np.s_[:5, 5:6, 6:]:
        part = simulator(**{k: v[rows] for k, v in SERIES.items()}, **room.TRUTH, state=state)
        state, found = part["state"], [*found, *part["inside"]]
    assert found == pytest.approx(INSIDE)


def test_rows_between_an_fmus_own_steps_are_named(folder):
    with pytest.warns(bt.ForcingWarning, match="own steps do not end at the rows"):
        run(room.fmu(folder, 3, quirk="INTERNAL"), TABLE.assign(t=0.6 * TABLE["t"]), ["inside"])


def test_an_fmu_that_lives_once_in_a_process_gets_a_new_one(folder):
    path = room.fmu(folder, 2, quirk="ONCE")
    for _ in range(2):
        assert run(path)["inside"].to_numpy() == pytest.approx(INSIDE, abs=1e-5)
    with pytest.raises(bt.SimulatorError, match="melted"):
        run(path, TABLE.assign(heat=1e4))


@pytest.mark.parametrize("version", [2, 3])
def test_an_error_has_the_time_and_the_fmus_log(folder, version):
    with pytest.raises(
        bt.SimulatorError, match=r"At the time 4, .*log ends: The heater has melted"
    ):
        run(room.fmu(folder, version), TABLE.assign(heat=1e4 * (TABLE["t"] >= 4)))


@pytest.mark.parametrize(("version", "kind"), KINDS)
def test_an_fmu_may_end_the_simulation_only_at_the_last_row(folder, version, kind):
    path, steady = room.fmu(folder, version, quirk="ENDS"), TABLE.assign(heat=1.0, outside=5.0)
    with pytest.raises(bt.SimulatorError, match=r"stopped at the time 4\.5, before .* 12"):
        run(path, steady, ["inside"], kind=kind, fixed={"off": 4.5})
    found = run(path, steady, ["inside"], kind=kind, fixed={"off": 12})["inside"]
    assert found.iloc[-1] == pytest.approx(17 - 2 * np.exp(-1.2), abs=1e-5)


@pytest.mark.parametrize("gap", [1, 24])
def test_a_heater_that_is_on_for_ten_minutes_an_hour_fires(folder, gap):
    def slope(t, T):
        return 12 * (abs(t % 1 - 0.3) < 1 / 12) - 0.1 * (T - 15)

    t = np.arange(0.0, 49, gap)
    [exact] = solve_ivp(slope, (0, 48), [15.0], t_eval=t, max_step=0.01, rtol=1e-9).y
    path = room.fmu(folder, 2, events=True, quirk="PULSED")
    found = run(path, {"t": t, "outside": 15.0, "heat": 10.0}, ["inside"], kind="model exchange")
    assert found["inside"].to_numpy() == pytest.approx(exact, abs=1e-3)


def test_scheduled_events_are_not_chatter(folder):
    path, table = room.fmu(folder, 3, quirk="SAMPLED"), {"t": [0, 1], "outside": 15, "heat": 0}
    found = run(path, table, ["inside"], kind="model exchange", fixed={"off": 9e-5})["inside"]
    exact = solve_ivp(lambda t, y: [y[1] - 0.1 * (y[0] - 15), 0.05 * (18 - y[0])], (0, 1), [15, 0])
    assert found[1] == pytest.approx(exact.y[0, -1], abs=1e-4)


def test_a_hidden_discrete_state_is_not_lost_between_batches(folder):
    own = problem(room.fmu(folder, 2, quirk="SAMPLED"), {"off": 0.7}, kind="model exchange")
    values, state, found = room.TRUTH | {"off": 0.7}, None, []
    for rows in np.s_[:5, 5:9, 9:]:
        part = own.simulator(**{k: v[rows] for k, v in SERIES.items()}, **values, state=state)
        state, found = part["state"], [*found, *part["inside"]]
    whole = own.simulator(**SERIES, **values, state=None)["inside"]
    assert abs(whole - INSIDE).max() > 1
    assert found == pytest.approx(whole, abs=1e-5)


def test_an_arrays_elements_are_parameters(folder):
    path = room.fmu(folder, 3, quirk="ARRAY")
    own = room.problem(bt.FMU(path, names=room.NAMES), {"leak": (0, 1), "gain[2]": (0, 3)})
    found = own.run(TABLE, leak=0.1, **{"gain[2]": 1.2})["inside"]
    assert found.to_numpy() == pytest.approx(INSIDE, abs=1e-5)
    assert '"gain[1]" = ' in fmus.files(path, folder)["twin.toml"]


def test_a_draft_leaves_out_solver_settings_and_aliases(folder):
    role = 'causality="parameter" variability="tunable"'
    more = [("_cs_rel_tol", 9, role, 'start="1e-6"'), ("heater.k", 6, role, 'start="1"')]
    draft = tomllib.loads(fmus.files(room.fmu(folder, 2, more=more), folder)["twin.toml"])
    assert [*draft["parameters"]] == ["wall.leak", "gain", "first"]


@pytest.mark.parametrize(
    ("heading", "message"),
    [({"felt": "felt [K]"}, "in K, but .* in degC"), ({"t": "t (h)"}, "in h, but .* in s")],
)
def test_the_datas_units_are_checked_against_the_fmus(folder, tmp_path, heading, message):
    path, table = room.fmu(folder, 2), TABLE.assign(felt=0.0)
    run(path, table.rename(columns={"felt": "felt (°C)", "t": "t [sec]"}))
    table.rename(columns=heading).to_csv(tmp_path / "data.csv", index=False)
    for data in (tmp_path / "data.csv", pd.read_csv(tmp_path / "data.csv")):
        with pytest.warns(bt.DataWarning, match=message):
            run(path, data)


def test_units_are_told_from_spellings():
    alike = [("N.m", "Nm"), ("W/m²", "W/m2"), ("deg C", "℃"), ("kg/hr", "kg/h"), ("°", "deg")]
    assert all(same_unit(*pair) for pair in alike)
    assert not any(same_unit(*pair) for pair in [("kW", "W"), ("mW", "MW"), ("degF", "degC")])
