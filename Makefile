PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest
SERVERS ?= .servers
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
CLUSTER_TESTS := tests/cluster tests/runs/test_survival.py
DOC_TESTS := tests/test_examples.py
JOB_TESTS := $(wildcard tests/runs/test_*_jobs.py)

.PHONY: demo site test test-jobs test-docs test-clusters test-servers test-lowest lint install

demo: $(VENV)/installed
	$(BIN)/tilegeo demo demo --overwrite

test: $(VENV)/installed-dev
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist loadfile $(addprefix --ignore=,$(CLUSTER_TESTS) $(DOC_TESTS) $(JOB_TESTS))

# These run a whole job for each kind of data and each option, which takes the longest.
test-jobs: $(VENV)/installed-dev
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist loadfile $(JOB_TESTS)

# These run the manual's examples and the gallery, build the site, and start a Jupyter kernel.
test-docs: $(VENV)/installed-dev
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 $(DOC_TESTS)

site: $(VENV)/installed-dev
	$(BIN)/mkdocs build

# These start and kill real Dask schedulers, workers and S3 servers, on loopback.
test-clusters: $(VENV)/installed-dev
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist loadfile $(CLUSTER_TESTS)

# On real Kubernetes, the image, MinIO, SLURM, Dask Gateway and Chromium. This needs root on Linux, and micromamba.
test-servers: $(VENV)/installed-dev
	bash tests/servers/install.sh $(SERVERS)
	bash tests/servers/image.sh $(SERVERS)
	$(ONE_THREAD) bash tests/servers/isolated.sh $(SERVERS) $(BIN)/python -m pytest tests/servers

# With every dependency at the floor that pyproject.toml declares.
test-lowest: $(LOWEST)/installed
	$(ONE_THREAD) $(LOWEST)/bin/python -m pytest tests/test_dependencies.py

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(VENV)/installed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tilegeo needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	@echo "Installing tilegeo and its dependencies into $(VENV); this takes a minute or two."
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/installed

$(LOWEST)/installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/floors.txt
	$(LOWEST)/bin/python -m pip install --quiet --only-binary :all: --constraint $(LOWEST)/floors.txt \
		--editable . pytest hypothesis
	@touch $@
