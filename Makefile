BIN := .venv/bin
READY := .venv/.ready
SYSTEM ?= sh scripts/system-packages
export PYTHON

.PHONY: install demo test lint docs lock lowest

install: $(READY)

$(READY): requirements.lock pyproject.toml
	@$(SYSTEM)
	@test -x $(BIN)/pip || { python=$$(sh scripts/find-python) && "$$python" -m venv .venv; }
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps -r requirements.lock
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation -e .
	@$(BIN)/python -m compileall -q spindoctor_fx
	@touch $@

demo: $(READY)
	$(BIN)/mpirun -n 2 $(BIN)/spindoctor-fx run meshes/three_layer_cylinder.toml -o out/demo \
		--set output.fields=true

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds build/site/index.html. Any warning, such as a broken link, is an error.
docs: $(READY)
	$(BIN)/mkdocs build --strict

# Tests the lower bounds of pyproject.toml, in an environment that is then removed.
LOWEST_TESTS ?= tests
lowest:
	@$(SYSTEM)
	venv=$$(mktemp -d) && trap 'rm -rf "$$venv"' EXIT \
		&& "$$(sh scripts/find-python)" -m venv "$$venv" \
		&& "$$venv/bin/python" scripts/lowest_versions.py > "$$venv/lowest.txt" \
		&& "$$venv/bin/pip" install --quiet -r "$$venv/lowest.txt" -e '.[dev]' \
		&& "$$venv/bin/pytest" -q -n 2 --dist worksteal $(LOWEST_TESTS)

# Resolves the dependencies anew.
lock:
	rm -rf .venv
	"$$(sh scripts/find-python)" -m venv .venv
	$(BIN)/pip install --quiet -e '.[dev,docs]'
	$(BIN)/pip freeze --all --exclude-editable --exclude pip > requirements.lock
