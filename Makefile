PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
YOGURT := yogurt "dannon ~ lag(dannon) + price + featured" --method pcml --unit id --time t

.PHONY: demo test lint types benchmark clean

demo: $(VENV)/installed
	$(BIN)/panelcube fit $(YOGURT)
	$(BIN)/panelcube resample $(YOGURT) --scheme bootstrap --reps 500 --out demo/yogurt.zarr
	$(BIN)/panelcube run quickstart --out demo/quickstart.zarr

# Tests start many processes, which should not each compile the source, nor fight over BLAS threads.
test: $(VENV)/installed-dev
	$(BIN)/python -m compileall -q panelcube flows tasks storage estimators
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the mapping of folders into the package, so it reads an installed copy.
types: $(VENV)/installed-dev
	rm -rf build
	$(BIN)/pip install --quiet --no-deps --no-compile --target build/typed .
	cd build/typed && $(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p panelcube

benchmark: $(VENV)/installed
	$(BIN)/python benchmarks/speed

clean:
	rm -rf $(VENV) build dist demo *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "panelcube needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(VENV)/bin/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(VENV)/bin/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/installed
