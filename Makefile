# Each target makes its own environment in .venv, and rebuilds the core when its sources change.
PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(wildcard core/*)

.PHONY: demo test test-long test-sanitized lint docs bench clean

demo: .venv/built
	$(BIN)/recede run coupled-columns --plot coupled-columns.png

test: .venv/tools
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto

test-long: .venv/tools
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto -m long

# The core under AddressSanitizer and UndefinedBehaviorSanitizer. Needs GCC on x86-64 Linux.
SANITIZED := tape form integrators random_problems random_trees crowded interior_point sensitivity stored_jacobians \
	error_control estimation_linear estimation_limits enclosures bound_parameters hard_problems odd_arrays weak_effects \
	spurious_roots
test-sanitized: | $(BIN)/python
	$(PYTHON) -m venv .venv-sanitized
	$(BIN)/python -m pip --python .venv-sanitized install --quiet --group dev . -C build-dir=build/sanitized \
		-C install.strip=false -C cmake.define.RECEDE_SANITIZE=ON -C "cmake.define.RECEDE_INSTRUCTION_SETS=baseline;avx2"
	$(CC) -shared -fPIC -o build/sanitized/shallow_dlopen.so tests/shallow_dlopen.c -ldl
	LD_PRELOAD="$(CURDIR)/build/sanitized/shallow_dlopen.so $$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0:verify_asan_link_order=0 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
		.venv-sanitized/bin/python -m pytest --capture=sys $(SANITIZED:%=tests/test_%.py)

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror core/*

docs: .venv/tools
	$(BIN)/mkdocs build --strict

bench: .venv/built
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv .venv-sanitized .venv-peers build

$(BIN)/python:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'recede needs Python 3.11 or later: make PYTHON=...')"
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "pip>=25.1"

.venv/built: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/tools: .venv/built
	$(BIN)/python -m pip install --quiet --group dev
	touch $@
