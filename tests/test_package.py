import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import grimp
import pytest
import torch

import botwin as bt
from tests.helpers import bend, bend_data, lenient, unit_problem

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


PUBLIC = {
    "botwin": """Bootstrap BotwinError BotwinWarning BoundWarning BudgetWarning ByState Calibration
        CalibrationResult Command Conjugate DataError DataFile DataWarning Decision EmulatorWarning
        FMU FailedFitWarning FailedRunWarning Fleet ForcingWarning IdentifiabilityWarning
        InfeasibleWarning MisfitWarning MissingExtraError NoRootWarning NoiseWarning OutlierWarning
        PredictiveTwin Problem Quantity Range RootResult SamplerWarning Selection Sensitivity
        SensorWarning SettingError SimulatorError StateError Step Study Twin
        UnexplainedChangeWarning attribute calibrate calibrate_fleet decide find_root
        next_measurements plot quantity select sensitivity write_report""",
    "botwin.acquisition": """CalibrationIMSE DataWorth EmulatorVariance FieldEIVAR
        LogKnowledgeGradient LogLocalTime LogRootFindingEI LogRootFindingPI PosteriorEIVAR
        RootFindingUCB log_posterior_moments""",
    "botwin.calibration": """Calibration CalibrationResult DesignState RootResult Selection
        calibrate find_root select""",
    "botwin.models": """BayesianClassifier BayesianRegressor Correlation Emulator
        EmulatorDiagnostics Forecast HeteroscedasticEmulator JointGP LaggedGP LocalEmulator
        PathBelief SharedBelief
        SummaryBelief TimeIndexGP""",
    "botwin.monitoring": """AdaptiveAlpha ChangeDetector ConformalIntervals Detection
        JackknifeMonitor MixtureDetector WidthChart conformal_quantile jackknife_plus""",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_pinned(module):
    """Programs rely on these. A name may be added here, but none may be renamed or dropped."""
    assert sorted(import_module(module).__all__) == PUBLIC[module].split()


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("botwin", cache_dir=None)
    graph.remove_import(importer="botwin.problem.problem", imported="botwin.simulation.preview")
    imports = {each: graph.find_modules_directly_imported_by(each) for each in graph.modules}
    assert len([*TopologicalSorter(imports).static_order()]) == len(imports)


def test_every_public_name_loads():
    assert all(getattr(bt, name).__name__ == name for name in bt.__all__)
    with pytest.raises(AttributeError, match="calibrat'"):
        _ = bt.calibrat


def test_describing_and_running_a_problem_does_not_import_torch():
    code = """
import sys, botwin as bt, botwin.cli
from botwin.examples import sine
from botwin.simulation.runner import Runner
[(_, run)] = Runner(sine.problem()).run({0: {"x": 0.0, "theta": 0.0}}, 0)
bt.attribute(lambda a: a, submodels={"a": bt.Bootstrap(sum, [1, 2])}, budget=40)
print(run.outputs, bt.BotwinError.__name__, "torch" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "(0.0,) BotwinError False"


@lenient
def test_no_global_state_changes():
    import numpy as np
    import threadpoolctl

    def state():
        pools = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        legacy = np.random.get_state()  # noqa: NPY002
        generators = torch.get_rng_state().tolist(), legacy[1].tolist(), legacy[2]
        return generators, torch.get_default_dtype(), torch.get_num_threads(), pools

    twin = bt.Twin(unit_problem(bend), budget=14)
    before = state()
    twin.update(bend_data())
    twin.update(bend_data(seed=1))
    bt.calibrate(unit_problem(bend), bend_data(), budget=14)
    assert state() == before


@lenient
@pytest.mark.journey
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_and_links_in_the_docs(page, tmp_path, monkeypatch):
    text = page.read_text()
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in re.findall(r"^```python\n(.*?)^```", text, flags=re.S | re.M):
        exec(compile(block, str(page), "exec"), namespace)
