PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := $(shell find sparsetrace -name '*.pyx' -o -name '*.pxd' -o -name '*.pxi' -o -name '*.h*')

# Without cached bytecode, each test that starts a Python compiles the whole package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint fuzz sweep mutations benchmarks benchmarks-quick clean
.PRECIOUS: $(VENV)/group-%

demo: $(VENV)/built
	$(BIN)/python examples/demo.py

test: $(VENV)/built $(VENV)/group-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal $(TESTS)

lint: $(VENV)/built $(VENV)/group-test $(VENV)/group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

fuzz: $(VENV)/built $(VENV)/group-test
	$(BIN)/python -m tests.fuzz --programs 100000

sweep: $(VENV)/built $(VENV)/group-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.fuzz.sweep

mutations: $(VENV)/built $(VENV)/group-test
	$(BIN)/python -m tests.fuzz.mutations

benchmarks: $(VENV)/built $(VENV)/group-benchmark
	$(BIN)/python -m benchmarks

benchmarks-quick: $(VENV)/built $(VENV)/group-benchmark
	$(BIN)/python -m benchmarks --quick

clean:
	rm -rf $(VENV) build dist *.egg-info
	find sparsetrace -name '*.so' -delete

$(VENV)/created:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q 'pip>=25.1'
	touch $@

$(VENV)/built: $(VENV)/created pyproject.toml setup.py $(KERNELS)
	@echo "Compiling the kernels"
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/group-%: $(VENV)/created pyproject.toml
	$(BIN)/python -m pip install -q --group $*
	touch $@
