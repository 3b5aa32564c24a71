PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BACKBONE := instances/geant2012.json

.PHONY: run test test-lowest lint instances pictures

run: $(VENV)/.plot
	@mkdir -p results
	@$(BIN)/kcn solve $(BACKBONE) --gap 1e-7 --proof results/proof.json
	@echo
	@$(BIN)/kcn verify results/proof.json --instance $(BACKBONE)
	@echo
	@$(BIN)/kcn bench $(BACKBONE) --method greedy --method cgt --method random -o results/run

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2

# The tests on the lowest version of each dependency that pyproject.toml allows.
test-lowest: $(VENV)/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest --resolution lowest-direct --editable . --all-extras -r pyproject.toml
	$(VENV)/lowest/bin/python -m pytest -q -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

instances: $(VENV)/.plot
	$(BIN)/kcn generate path -o instances/path.json
	$(BIN)/kcn generate topozoo/Abilene --items 50 --requests 300 --capacity 2 -o instances/abilene-zoo.json
	$(BIN)/kcn generate topozoo/Geant2012 --items 100 --sources 8 --capacity 2 -o instances/geant2012.json

pictures: $(VENV)/.plot
	$(BIN)/python docs/img/redraw.py

# One stamp for each extra that is installed.
$(VENV)/.plot $(VENV)/.dev: $(VENV)/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
