PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test pytest lint docs drills bench servers

demo: $(VENV)/.base
	@$(BIN)/python config/demo.py

test: lint pytest

pytest: $(VENV)/.test servers
	$(BIN)/python -m pytest

lint: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.test
	$(BIN)/mkdocs build

drills: SERVERS_FOR = drills
drills: $(VENV)/.test servers
	CI=true $(BIN)/python -m pytest --quiet --capture=no tests/drills/drill_*.py \
		tests/drills/limits/drill_*.py tests/test_secrets.py tests/web/test_secrets.py \
		tests/web/sso/test_secrets.py

bench: SERVERS_FOR = bench
bench: servers $(VENV)/.bench
	$(BIN)/python -m tests.benchmarks $(ONLY)

servers:
	@bash .ci/install-servers $(SERVERS_FOR)

$(VENV)/.base: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

# Some of the Python packages compile against headers that come with the servers.
$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base | servers
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
