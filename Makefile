# Each target does its own set-up, in a virtual environment inside the checkout.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
KERNELS = $(shell find l0reg -name '*.pyx' -o -name '*.pxd')

.PHONY: demo test lint vignettes reference benchmark test-checked test-oldest

demo: $(VENV)/built
	@$(BIN)/python -c 'import l0reg; \
	print(l0reg.l0glm("y ~ .", l0reg.datasets.load_leukemia(), family="binomial").summary())'

test: $(VENV)/built $(VENV)/with-test
	$(BIN)/python -m pytest -q -n auto

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(KERNELS)  # it runs pycodestyle by name
	$(BIN)/mypy

vignettes: $(VENV)/built $(VENV)/with-test
	$(BIN)/python vignettes/render.py

reference: $(VENV)/built
	$(BIN)/python docs/make_reference.py

benchmark: $(VENV)/built $(VENV)/with-benchmark
	$(BIN)/python benchmarks/performance.py

# Bounds checks and AddressSanitizer (gcc on Linux). This target and the next test an installed
# copy, so they run in tests/, where no child process can import the unbuilt sources instead.
test-checked:
	$(PYTHON) -m venv .venv-checked
	rm -rf build/lib.* build/temp.*
	L0REG_CHECKED=1 .venv-checked/bin/pip install -q ".[test]"
	rm -rf build/lib.* build/temp.*
	cd tests && LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 ../.venv-checked/bin/pytest -q -n auto

# The lower bounds that pyproject.toml declares.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q ".[test]" -c tests/oldest.txt
	cd tests && ../.venv-oldest/bin/pytest -q -n auto

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/tools: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q "setuptools>=77" "Cython>=3.1" "scipy>=1.11"
	touch $@

$(VENV)/built: $(VENV)/tools setup.py $(KERNELS)
	$(BIN)/pip install -q --no-build-isolation -e .
	touch $@

$(VENV)/with-%: $(VENV)/built
	$(BIN)/python -c 'import tomllib; extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; print(*extras["$*"], sep="\n")' > $@.txt
	$(BIN)/pip install -q -r $@.txt
	touch $@
