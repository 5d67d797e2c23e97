PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
RUNNABLE := .venv/.runnable
INSTALL := $(BIN)/pip install -q --disable-pip-version-check -c constraints.txt
CLUSTER := --inventory examples/clusters/fragmented.yaml

.PHONY: demo test test-labs test-nodes test-openstack test-other-labs lint pins

demo: $(RUNNABLE)
	$(BIN)/chainfit status $(CLUSTER)
	@echo; echo "Whole functions fit nowhere:"
	$(BIN)/chainfit plan examples/web-shield.yaml $(CLUSTER) --policy baseline || [ $$? = 3 ]
	@echo; echo "Split, they do:"
	$(BIN)/chainfit plan examples/web-shield.yaml $(CLUSTER)

test: $(READY)
	$(BIN)/pytest -q -n 2

# Two at a time, since they mostly wait.
test-labs: $(READY)
	$(MAKE) -j2 --keep-going --output-sync test-nodes test-openstack test-other-labs

test-nodes: $(READY)
	$(BIN)/pytest -q -rs -m nodes tests/labs

test-openstack: $(READY)
	$(BIN)/pytest -q -m openstack tests/labs

test-other-labs: $(READY)
	$(BIN)/pytest -q -m "lab and not nodes and not openstack" tests/labs

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Moves constraints.txt to the newest versions that pyproject.toml allows.
pins:
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(PYTHON) -m venv "$$scratch"; "$$scratch/bin/pip" install -q -e '.[dev]'; \
	"$$scratch/bin/pip" list --format=freeze --exclude chainfit --exclude pip > constraints.txt

$(RUNNABLE): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) -e .
	touch $@

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) -e '.[dev]'
	touch $(RUNNABLE) $@
