PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

STUDIES := ar2_table1 ar2_grid qr_constant qr_varying particles_ar logistic logistic_separated \
	drifting_mean dynamic_ar local_level local_level_replicates nile sunspots co2 uk_drivers \
	gps pendulum radar manoeuvre tilt battery growth late_position at_rest attitude navigation

.PHONY: all test lint smoke wheel oldest calibration bench clean

all: $(READY)  ## Every figure and table in results/
	$(BIN)/kfbench run $(STUDIES:%=configs/%.yaml) --gallery results/README.md
	$(BIN)/kfbench tune configs/ar2_tuned.yaml
	$(BIN)/kfbench tune configs/at_rest.yaml
	mkdir -p build && rm -f build/tank.yaml
	$(BIN)/kfbench init --data examples/tank.log --out build/tank.yaml
	$(BIN)/kfbench tune build/tank.yaml

test: $(READY)
	$(BIN)/pytest -q -n auto --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

smoke: $(READY)  ## Every filter and every kind of figure, on small inputs
	mkdir -p build/smoke
	cd build/smoke && ../../$(BIN)/kfbench run ../../configs/smoke/*.yaml

wheel: $(READY)  ## Installs the wheel and the repository afresh, and runs the first example
	bash .ci/check-install

oldest: $(READY)  ## The tests, with every dependency at its declared lower bound
	$(PYTHON) -m venv --clear .venv-oldest
	grep -oE '"[a-z]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/pins.txt --editable ".[test]"
	.venv-oldest/bin/pytest -q -n auto --dist worksteal

calibration: $(READY)  ## Rewrites the table in docs/calibration.md
	$(BIN)/python benchmarks/calibrate.py

bench: .venv-bench/.installed .venv-earlier/.installed  ## Rewrites the tables in docs/performance.md
	.venv-bench/bin/python benchmarks/run.py

clean:  ## Leaves results/, which `make all` rewrites
	rm -rf .venv .venv-* build dist .*_cache .hypothesis
	find . -name __pycache__ -type d -prune -exec rm -r {} +

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	$(BIN)/python -m compileall -q kfbench
	touch $@

.venv-bench/.installed: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --editable . --requirement benchmarks/requirements.txt
	.venv-bench/bin/pip install --quiet --no-deps particles
	.venv-bench/bin/python -m compileall -q kfbench
	touch $@

# Version 0.1, which the benchmarks run beside this one.
.venv-earlier/.installed:
	$(PYTHON) -m venv .venv-earlier
	.venv-earlier/bin/pip install --quiet "git+file://$(CURDIR)@72dcc3b"
	touch $@
