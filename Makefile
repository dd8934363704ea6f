PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-export test-lowest test-window lint benchmark

demo: .venv/installed
	$(BIN)/pnpd demo

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-export: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

# The tests with every dependency at its lower bound. Those have wheels for Python 3.11 and 3.12.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/python -m pytest -n 2 --dist worksteal $(ARGS)

# The real napari window, on a virtual screen. On Debian, .ci/screen installs what that needs.
test-window: .venv-window/installed
	xvfb-run --auto-servernum --server-args="-screen 0 1600x1000x24" \
		timeout 15m .venv-window/bin/python -m pytest tests/viewer/window/test_window.py $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make benchmark ARGS="--data DIR peers"
benchmark: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[dev]"
	touch .venv/installed $@

# It borrows the packages of .venv, which stays without napari and Qt.
SITE := -c "import sysconfig; print(sysconfig.get_path('purelib'))"
.venv-window/installed: .venv/installed-dev
	$(BIN)/python -m venv .venv-window
	$(BIN)/python $(SITE) > "$$(.venv-window/bin/python $(SITE))/shared.pth"
	.venv-window/bin/python -m pip install --editable ".[napari]"
	touch $@

.venv-lowest/installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/bounds.txt
	.venv-lowest/bin/python -m pip install --constraint .venv-lowest/bounds.txt --editable ".[dev]"
	touch $@
