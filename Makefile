# Every target sets up .venv by itself. Choose another interpreter with `make PYTHON=...`.
PYTHON ?= $(shell for name in python3 python3.12 python3.13 python3.14 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null \
	&& { echo $$name; exit; }; done; echo python3)
BIN := .venv/bin

.PHONY: demo test lint install install-all data docs notebooks notebooks-quick

demo: .venv/installed
	$(BIN)/swath demo

install: .venv/installed

# All that .ci/run needs. One call of pip is quicker than three.
install-all: | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev,docs,notebooks]'
	touch .venv/installed .venv/installed-dev .venv/installed-docs .venv/installed-notebooks

test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

data: .venv/installed-replications
	$(BIN)/python paper_replications/fetch_data.py

# Writes the manual to site/, where index.html opens from disk.
docs: .venv/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Runs each notebook and stores its outputs. For just one: make notebooks NOTEBOOKS=notebooks/rain.ipynb
notebooks: .venv/installed-notebooks .venv/installed-replications
	$(BIN)/python paper_replications/fetch_data.py alboran_sst county_homicides modis_cloud_splits
	$(BIN)/python notebooks/run.py $(NOTEBOOKS)

# Checks that they run, on simulated stand-ins for those data sets. It stores nothing.
notebooks-quick: .venv/installed-notebooks
	OPENBLAS_NUM_THREADS=1 $(BIN)/python notebooks/run.py --quick --jobs 2 $(NOTEBOOKS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null || { \
		echo "swath needs Python 3.12 or later, but $(PYTHON) is: $$($(PYTHON) --version 2>&1)." >&2; \
		echo "Install a newer Python, then run: make PYTHON=/path/to/python3.12 $(MAKECMDGOALS)" >&2; \
		exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@ .venv/installed
