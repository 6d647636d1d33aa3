PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/njode fit --config black_scholes/njode

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

# mypy cannot follow setuptools' package-dir, so it reads a copy that is laid out as installed.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typing && mkdir -p build/typing
	cp -Rp lightning_njode build/typing/
	cp -Rp datamodules callbacks configs build/typing/lightning_njode/
	cd build/typing && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache lightning_njode

# torch goes first, so that nothing else picks a build of it.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

# iisignature has no wheel, and its build needs the numpy that is already here.
.venv/installed-dev: .venv/installed
	$(INSTALL) --editable ".[dev]"
	$(INSTALL) --no-build-isolation iisignature
	touch $@
