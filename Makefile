# docs/contributing.md says what each command is for.
PYTHON ?= python3
VENV ?= .venv
WORKERS ?= auto
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest
# A test that hangs fails after five minutes, with the stack of each thread.
SUITE = $(PYTEST) --numprocesses=$(WORKERS) -o faulthandler_timeout=300 -o faulthandler_exit_on_timeout=true

# The tests start hundreds of Python processes. Without bytecode, each compiles loginmod again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test pytest lint docs catalogues drills bench servers
.NOTPARALLEL:

demo: $(VENV)/.base
	@$(BIN)/python config/demo.py

quick: lint
	$(SUITE) --quick

test: servers lint pytest

pytest: servers $(VENV)/.test
	$(SUITE)

lint: $(VENV)/.quick
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/mkdocs build

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

LANGUAGES = loginmod/web/languages
catalogues: $(VENV)/.quick
	$(BIN)/pybabel -q extract loginmod -F $(LANGUAGES)/babel.cfg -o $(LANGUAGES)/loginmod.pot \
		-k phrase -k counted:1,2 -c Translators: --add-location=file --sort-by-file --no-wrap \
		--project=loginmod --header-comment="# The texts that loginmod's users see."
	for file in $(LANGUAGES)/*.po; do \
		$(BIN)/pybabel -q update -i $(LANGUAGES)/loginmod.pot -o $$file -l $$(basename $$file .po) \
			--no-wrap --no-fuzzy-matching --ignore-obsolete --ignore-pot-creation-date; \
	done

DRILLS = $(patsubst tests/drills/drill_%.py,%,$(sort $(wildcard tests/drills/drill_*.py))) secrets
# A drill is tests/drills/drill_NAME.py, and any files that are listed here.
DRILL_limits = $(sort $(wildcard tests/drills/limits/drill_*.py))
DRILL_secrets = tests/test_secrets.py tests/web/test_secrets.py tests/web/sso/test_secrets.py
ifneq ($(and $(filter drills,$(MAKECMDGOALS)),$(filter-out $(DRILLS),$(ONLY))),)
$(error There is no drill named $(filter-out $(DRILLS),$(ONLY)). Choose from: $(DRILLS))
endif

drills: SERVERS_FOR = drills
drills: servers $(VENV)/.test
	CI=true $(PYTEST) --quiet --capture=no \
		$(foreach name,$(or $(ONLY),$(DRILLS)),$(wildcard tests/drills/drill_$(name).py) $(DRILL_$(name)))

bench: SERVERS_FOR = bench
bench: servers $(VENV)/.bench
	$(BIN)/python -m tests.benchmarks $(ONLY)

servers:
	@bash .ci/install-servers $(SERVERS_FOR)

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: setup.cfg | $(VENV)/pyvenv.cfg
	@echo "Installing loginmod and what it depends on in $(VENV)"
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(addprefix $(VENV)/.,docs quick test bench): $(VENV)/.%: setup.cfg | $(VENV)/pyvenv.cfg
	@echo "Installing the Python packages of setup.cfg's extra '$*' in $(VENV)"
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
