PYTHON ?= python3
BIN := .venv/bin
PINS := pyproject.toml constraints.txt
# The install leaves compiling to first use. Without a cache, every shard would compile all again.
unexport PYTHONDONTWRITEBYTECODE
TESTS := -n 2 --dist loadfile --no-loadscope-reorder
# Idle threads of OpenBLAS and OpenMP would spin, and take a core from the other tests.
quick test: export OPENBLAS_THREAD_TIMEOUT = 4
quick test: export OMP_WAIT_POLICY = passive

.PHONY: demo quick test lint docs install

demo: .venv/.core
	$(BIN)/rayopt train Pendulum-v1 --target-return -200 --shards 2

quick: .venv/.dev
	$(BIN)/pytest -q $(TESTS) -m "not slow and not ray"

test: .venv/.dev
	$(BIN)/pytest -q $(TESTS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

install: .venv/.dev

# The stamps keep a finished install from touching the network again.
.venv/.core: $(PINS) | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.dev: $(PINS) requirements-oldest.txt | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e '.[dev]'
	$(BIN)/pip install --quiet --no-compile --no-deps --upgrade -t .venv/oldest -r requirements-oldest.txt
	touch $@ .venv/.core

$(BIN)/python:
	$(PYTHON) -m venv .venv
