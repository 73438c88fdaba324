PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

# The tests start Python hundreds of times, and would compile our code at each.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-slow test-real test-gpu test-kubernetes test-release faults fuzz lint stubs bench bench-kubernetes soak constraints

install: .venv/has-plot

demo: .venv/has-core
	@$(BIN)/slotwise demo

test: .venv/has-test
	$(BIN)/pytest -q -n 5 --dist worksteal

# Minutes of load and simulation, the Compose stacks and the etcd failures.
test-slow: .venv/has-test
	$(BIN)/pytest -q -m slow -n 2 --dist loadfile -rP

# Programs that we did not write, behind the agent and in front of it.
test-real: .venv/has-real
	$(BIN)/pytest -q tests/real -n 3 --dist worksteal -rPsfE --show-capture=stdout

# The NVIDIA meter on a real card. It installs nothing, so run `make test` once before, or give a
# PYTHON that has our packages. TORCH_PYTHON names another that has PyTorch.
test-gpu:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) -m pytest -q tests/gpu --confcutdir tests/gpu -rPsfE --show-capture=stdout

# The Helm chart on a real cluster. It needs what scripts/cluster and scripts/with-cluster say.
test-kubernetes: .venv/has-test
	scripts/with-cluster $(BIN)/pytest -q tests/kubernetes --timeout 600 $(FLAGS)

# The two promises, against each release in tests/release/conftest.py.
test-release: .venv/has-test
	$(BIN)/pytest -q tests/release -n 3 --dist worksteal --timeout 600

# A minute on each store, and one among peers. For example: make faults FLAGS="--seed 7 --faults 500"
faults: .venv/has-test
	$(BIN)/python -m tests.faults sqlite $(FLAGS)
	$(BIN)/python -m tests.faults etcd $(FLAGS)
	$(BIN)/python -m tests.faults peers $(FLAGS)

# A failing input is saved as crash-*; give its name to the script to run it again.
fuzz: .venv/has-test .venv/has-fuzz
	$(BIN)/python tests/fuzz/wire.py -max_total_time=$(or $(SECONDS),600) -timeout=10

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	@fresh=$$(mktemp -d) && scripts/generate-stubs "$$fresh" \
	  && diff -r -x __init__.py -x __pycache__ "$$fresh/slotwise/v1" slotwise/v1 && rm -r "$$fresh" \
	  || { echo "The stubs are out of date: run make stubs" >&2; exit 1; }

stubs: .venv/has-lint
	scripts/generate-stubs

bench: .venv/has-real
	$(BIN)/python -m benchmarks $(ONLY)

bench-kubernetes: .venv/has-test
	scripts/with-cluster $(BIN)/python -m benchmarks kubernetes

soak: .venv/has-test
	$(BIN)/python -m benchmarks soak

# Pins what is installed. To upgrade, empty constraints.txt and delete .venv first.
constraints: .venv/has-real .venv/has-fuzz .venv/has-lint
	$(BIN)/python -m pip list --format=freeze --exclude slotwise --exclude pip --exclude setuptools > constraints.txt

# The demo needs no extra, and imports little of what pip would spend its time compiling.
.venv/has-core: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes half a minute." >&2
	@$(PIP) --no-compile -e .
	@touch $@

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a minute or two." >&2
	@$(PIP) -e '.[$*,docker,etcd]'
	@touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Slotwise needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
