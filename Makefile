# Each target first sets up a virtual environment in .venv, with all that it needs.
PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test test-slow lint examples docs bench bench-tiny package

demo: .venv/.core
	$(BIN)/jaxchaos solve --drift "x - x^3" --diffusion "sigma" --set sigma=0.5 --x0 0.3 --t1 10

# Tests mostly wait for the compiler. XLA's older code generator is the quicker, and with a worker
# on each core it gains nothing from threads. The examples and the benchmarks run on the defaults.
# Newer versions of JAX lack that generator, and abort on its flag.
HAS_OLDER = from jaxchaos._support.compilation import has_classic_emitters as has; exit(not has())
OLDER = $(shell $(BIN)/python -c "$(HAS_OLDER)" && echo --xla_cpu_use_fusion_emitters=false)
QUICK = $(OLDER) --xla_cpu_parallel_codegen_split_count=1
PYTEST = XLA_FLAGS="$$XLA_FLAGS $(QUICK)" $(BIN)/pytest -n 2 --dist worksteal --ignore tests/examples
test: .venv/.test
	$(PYTEST) -m "not slow"

test-slow: .venv/.test
	$(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

examples: .venv/.dev
	$(BIN)/pytest -n 2 --doctest-modules jaxchaos tests/examples

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

bench: .venv/.bench
	$(BIN)/python -m benchmarks

bench-tiny: .venv/.bench
	$(BIN)/python -m benchmarks --tiny
	$(BIN)/python -m benchmarks device --tiny --output .venv/device.json

package: .venv/.dev
	sh .ci/package

$(BIN)/python:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Python 3.11 or later is needed: make PYTHON=python3.11')"
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.test .venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
