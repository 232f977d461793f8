PYTHON ?= python3
BIN := .venv/bin
RAPIDS_BIN := .venv-rapids/bin
RAPIDS_EXTRA ?= cuda12
# A process for each core. A file stays in one, so that its fixtures are built once.
SHARED := -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-rapids lint docs bench-setup clean

demo: .venv/has-core
	@$(BIN)/gpuvar demo

test: .venv/has-test
	$(BIN)/python -m pytest $(SHARED) -m "not slow and not emulated"

# Notebooks, sanitizer runs of the CUDA kernels, and installs outside the checkout.
test-slow: .venv/has-dev
	$(BIN)/python -m pytest -q -m slow

# The suite under the real RAPIDS wheels and their pins (4 GB). It needs no GPU, and uses one if present.
test-rapids: .venv-rapids/has-$(RAPIDS_EXTRA) .compilers/has-both
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-rapids/numba-cache $(RAPIDS_BIN)/python -m pytest $(SHARED) -m "not slow"

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual and a reference from the docstrings, in build/site. Any warning fails it.
docs: .venv/has-docs
	NO_MKDOCS_2_WARNING=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build

bench-setup: .venv/has-bench

clean:
	rm -rf .venv .venv-rapids .compilers build dist

$(BIN)/python $(RAPIDS_BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gpuvar needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(patsubst %/bin/python,%,$@)

.venv/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	@touch $@

.venv-rapids/has-%: pyproject.toml | $(RAPIDS_BIN)/python
	$(RAPIDS_BIN)/python -m pip install -q -e '.[$*,test]'
	@touch $@

# The compilers of CUDA 12 and 13 (350 MB), outside any environment so that CuPy cannot mix them up.
.compilers/has-both: | $(BIN)/python
	$(BIN)/python -m pip install -q --upgrade --target .compilers 'nvidia-cuda-nvrtc-cu12' 'nvidia-cuda-nvrtc==13.*'
	@touch $@
