# Each target does its own set-up, in a virtual environment inside the checkout.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
KERNELS = $(shell find l0reg -name '*.pyx' -o -name '*.pxd')

define make_venv
@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("l0reg needs Python 3.11 or later: name one, as in make test PYTHON=python3.12")'
$(PYTHON) -m venv $(1)
endef
# setuptools would install again a module that has since been deleted.
FORGET_PACKAGE = rm -rf build/lib.* build/*/lib.*

.PHONY: demo test lint vignettes reference benchmark wheel test-checked test-no-vectors test-oldest

demo: $(VENV)/built
	@$(BIN)/python vignettes/demo.py

test: $(VENV)/built $(VENV)/with-test
	$(BIN)/python -m pytest -q -n auto

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(KERNELS)  # it runs pycodestyle by name
	$(BIN)/mypy
	$(BIN)/lint-imports

vignettes: $(VENV)/built $(VENV)/with-test
	$(BIN)/python vignettes/render.py

reference: $(VENV)/built
	$(BIN)/python docs/make_reference.py

# adelie needs NumPy 1, so it has its own environment. If it does not install, its race is left out.
benchmark: $(VENV)/built $(VENV)/with-benchmark
	-$(PYTHON) -m venv .venv-adelie && .venv-adelie/bin/pip install -q adelie
	ADELIE_PYTHON=.venv-adelie/bin/python $(BIN)/python benchmarks/performance.py

# The sdist and, from it, a manylinux wheel, which reaches dist/ once it has run the README's examples.
# The kernels take BLAS from SciPy, so auditwheel has no library to bundle and needs no patchelf.
wheel:
	$(call make_venv,.venv-wheel)
	.venv-wheel/bin/pip install -q build "auditwheel>=6.8"
	rm -rf build/wheel
	.venv-wheel/bin/pyproject-build --outdir build/wheel
	.venv-wheel/bin/auditwheel repair --patcher none --wheel-dir build/wheel/repaired build/wheel/*.whl
	$(PYTHON) -m venv build/wheel/trial
	build/wheel/trial/bin/pip install -q "$$(echo build/wheel/repaired/*.whl)[plot]"
	build/wheel/trial/bin/python -I tests/run_readme.py
	mkdir -p dist
	cp build/wheel/*.tar.gz build/wheel/repaired/*.whl dist/

# These three test an installed copy. They run in tests/, where no child process can import the sources.
# Bounds checks and AddressSanitizer (gcc on Linux).
test-checked:
	$(call make_venv,.venv-checked)
	$(FORGET_PACKAGE)
	L0REG_CHECKED=1 .venv-checked/bin/pip install -q ".[test]"
	cd tests && LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 ../.venv-checked/bin/pytest -q -n auto

# The code for compilers without GNU C's vector types.
test-no-vectors:
	$(call make_venv,.venv-no-vectors)
	$(FORGET_PACKAGE)
	L0REG_NO_VECTORS=1 .venv-no-vectors/bin/pip install -q ".[test]"
	cd tests && ../.venv-no-vectors/bin/pytest -q -n auto

# The lower bounds that pyproject.toml declares.
test-oldest:
	$(call make_venv,.venv-oldest)
	$(FORGET_PACKAGE)
	.venv-oldest/bin/pip install -q ".[test]" -c tests/oldest.txt
	cd tests && ../.venv-oldest/bin/pytest -q -n auto

$(BIN)/pip:
	$(call make_venv,$(VENV))

$(VENV)/tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q "setuptools>=77" "Cython>=3.1" "scipy>=1.11"
	touch $@

$(VENV)/built: $(VENV)/tools setup.py $(KERNELS)
	$(BIN)/pip install -q --no-build-isolation -e .
	touch $@

$(VENV)/with-%: $(VENV)/built
	$(BIN)/python -c 'import tomllib; extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; print(*extras["$*"], sep="\n")' > $@.txt
	$(BIN)/pip install -q -r $@.txt
	touch $@
