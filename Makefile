PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# Tests start many processes, which should not each compile botwin again.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo test lint journeys tutorials docs benchmarks

demo: .venv/.base
	$(BIN)/botwin demo

test: .venv/.dev
	$(PYTEST) -m "not journey"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

journeys: .venv/.dev
	$(PYTEST) -m journey

tutorials: .venv/.tutorials
	ls tutorials/*.ipynb | OMP_NUM_THREADS=1 xargs -n 1 -P 2 $(BIN)/jupyter-execute --timeout 600

docs: .venv/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

benchmarks: .venv/.benchmarks
	for name in suite.run calibration.hard calibration.unpinned calibration.models calibration.noise calibration.kinds calibration.real randomness.calibration randomness.twins fleets.accuracy fleets.hard fleets.scale fleets.cracks questions.run questions.sobol twin.stream twin.detection twin.wear twin.alarms twin.seeds twin.speed twin.predictive dynamic.changes dynamic.costs dynamic.spin_up unattended.year unattended.kills unattended.upkeep calibration.criteria calibration.eivar calibration.posterior calibration.regression calibration.bayes_speed fitting operations roots selection attribution networks report; do $(BIN)/python -m benchmarks.$$name || exit; done

.venv/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.dev .venv/.tutorials .venv/.docs .venv/.benchmarks: .venv/.%: .venv/.base
	$(INSTALL) --editable ".[$*]"
	touch $@
