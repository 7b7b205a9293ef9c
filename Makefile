# Each target makes what it needs in .venv, from the versions in constraints.txt.
# To choose the interpreter: make PYTHON=/path/to/python3.12 test

BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# An editable install compiles no bytecode, and Python may have been told not to write any.
BYTECODE := $(BIN)/python -m compileall -q debjax
CANDIDATES := $(or $(PYTHON),python3.12 python3.13 python3.14 python3 python \
	$(wildcard $(HOME)/.pyenv/versions/3.1[2-9]*/bin/python))

.PHONY: demo test lint test-long notebooks manual bench bench-animal bench-cultures bench-export bench-grid bench-inversion bench-petab bench-plate bench-regimes bench-sweep bench-inference bench-model-error calibration clean

demo: .venv/installed
	$(BIN)/debjax demo

test: lint manual
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m "not long"

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/lint-imports

test-long: .venv/installed-for-tests
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m long

notebooks: .venv/installed
	$(INSTALL) ".[notebooks]"
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter execute --inplace notebooks/*.ipynb

# Sphinx warns only of the pages that it reads, so it is made to read them all.
manual: .venv/installed-for-tests
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/manual

# For a part of it: make bench BENCH="dent fit"
# BENCH="petab petab-fit" needs the PEtab problems in DEBJAX_DATA. BENCH=--help lists the options.
bench: .venv-bench/installed
	$(BYTECODE)
	PATH="$(CURDIR)/.venv-bench/bin:$$PATH" PYTHONPATH=benchmarks .venv-bench/bin/python -m race $(BENCH)
	$(if $(BENCH),,$(MAKE) bench-export)

bench-export: .venv-bench/installed
	PATH="$(CURDIR)/.venv-bench/bin:$$PATH" .venv-bench/bin/python benchmarks/exported_studies.py

# These need the Add-my-Pet entries in DEBJAX_DATA.
bench-animal: .venv/installed
	$(BIN)/python benchmarks/add_my_pet.py
	$(BIN)/python benchmarks/animal_posteriors.py
	$(BIN)/python benchmarks/automatic_starts.py

bench-cultures: .venv/installed
	$(BIN)/python benchmarks/events.py
	$(BIN)/python benchmarks/equations_twin.py

bench-grid: .venv/installed
	$(BIN)/python benchmarks/rotifer_run.py
	$(BIN)/python benchmarks/rotifer_posterior.py

bench-inversion: .venv/installed
	$(BIN)/python benchmarks/inversion_accuracy.py
	$(BIN)/python benchmarks/inversion_assumptions.py
	$(BIN)/python benchmarks/inversion_forms.py

# COLLECTION is a folder laid out like Benchmark-Models in the PEtab benchmark collection.
COLLECTION ?= $(DEBJAX_DATA)/petab_benchmarks
bench-petab: .venv/installed
	$(BIN)/python benchmarks/petab_collection.py $(COLLECTION)
	$(BIN)/python benchmarks/large_networks.py $(COLLECTION)

bench-plate: .venv/installed
	$(BIN)/python benchmarks/plate.py

bench-regimes: .venv/installed
	$(BIN)/python benchmarks/structured_regimes.py

bench-sweep: .venv/installed
	$(BIN)/python benchmarks/sweep_speed.py memory

bench-inference: .venv/installed
	$(BIN)/python benchmarks/interval_coverage.py
	$(BIN)/python benchmarks/model_choice.py
	$(BIN)/python benchmarks/design_gain.py

bench-model-error: .venv/installed
	$(BIN)/python benchmarks/model_error.py

calibration: .venv/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/calibration.py

clean:
	rm -rf .venv .venv-bench

# AMICI needs a C++ compiler. If it cannot be installed, the table names it as missing.
.venv-bench/installed: pyproject.toml constraints.txt benchmarks/peers.txt | $(BIN)/pip
	$(BIN)/python -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --constraint constraints.txt --editable .
	-.venv-bench/bin/pip install --quiet --constraint constraints.txt --requirement benchmarks/peers.txt
	touch $@

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	$(BYTECODE)
	touch $@

.venv/installed-for-tests: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) ".[test]"
	$(BYTECODE)
	touch $@ .venv/installed

$(BIN)/pip:
	@for python in $(CANDIDATES); do \
		if "$$python" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; \
		then echo "Making .venv with $$python"; exec "$$python" -m venv --clear .venv; fi; \
	done; \
	echo "debjax needs Python 3.12 or later, with its venv module. Install one, or name it:" >&2; \
	echo "  make PYTHON=/path/to/python3.12 $(MAKECMDGOALS)" >&2; exit 1
