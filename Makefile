PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# pip leaves this out of an editable install, and Python may be set never to keep bytecode.
COMPILE := $(BIN)/python -m compileall -q workflow

export DVC_NO_ANALYTICS := 1
export DENO_NO_UPDATE_CHECK := 1

.PHONY: demo test lint test-long test-slurm benchmark docs pictures

demo: .venv/core
	$(BIN)/evmill init demo --demo
	cd demo && ../$(BIN)/evmill build

test: lint
	$(BIN)/pytest --numprocesses auto --dist loadfile

lint: .venv/all
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/deno lint --quiet
	$(BIN)/deno fmt --quiet --check
	$(BIN)/snakefmt --check Snakefile workflow/rules examples
	$(BIN)/snakemake --lint

test-long: .venv/all
	$(BIN)/pytest -m long

# The plugin stays out of .venv's own packages, since it slows every start of Snakemake where there is no Slurm.
test-slurm: .venv/all
	$(INSTALL) --upgrade --target .venv/slurm snakemake-executor-plugin-slurm
	$(BIN)/pytest -m slurm

benchmark: .venv/all
	$(BIN)/python benchmarks/run.py $(ONLY)

docs: .venv/core
	$(BIN)/python scripts/make_references.py

pictures: .venv/all
	$(BIN)/python scripts/make_pictures.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	$(COMPILE)
	touch $@

.venv/all: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[models,huggingface,anonymise,view,s3,dev]'
	$(COMPILE)
	touch $@ .venv/core
