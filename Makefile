# make demo [FILE=feed.csv] [ARGS=--live]   Kafka, Postgres, the worker and a feed; prints the coverage
# make check [ARGS="-k join"]               lint, types, import rules and the quick tests, which need no server
# make test [ARGS="-k join"]                the same with all but the long tests, after installing their system packages
# make image                                builds the Dockerfile with buildah and runs it read-only; needs root
# make chaos [ARGS=...]                     the long tests, and the long run of seeded faults
# make bench [ARGS=...]                     speed and memory against peers
# make lock [ARGS=--upgrade]                pins what pyproject.toml asks for

VENV = .venv
BIN = $(VENV)/bin
PEERS = .venv-bench
INSTALL = -m pip install --quiet --disable-pip-version-check --no-deps
FILE =
ARGS =
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$python && break; done)

# The name reaches the shell as a variable, so no character in it is special.
unexport FILE
export DEMO_FILE := $(value FILE)

.PHONY: demo lint check packages test image chaos bench lock
.PRECIOUS: $(VENV)/%.installed

demo: $(VENV)/demo.installed
	@exec $(BIN)/eci demo $(ARGS) $${DEMO_FILE:+-- "$$DEMO_FILE"}

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

check: lint
	$(BIN)/pytest -q -m "not external and not slow and not long" $(ARGS)

# In steps, because the environment needs one system package, and fetching a browser may need the environment.
packages:
	@test -e $(BIN)/pip || .ci/packages --before-venv $(PYTHON)
	@$(MAKE) --no-print-directory --silent $(VENV)/dev.installed
	@.ci/packages $(BIN)/python

test: packages
	@$(MAKE) --no-print-directory lint
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not long" $(ARGS)

image: $(VENV)/dev.installed
	@.ci/packages --image $(BIN)/python
	$(BIN)/pytest -q -s tests/deploy/check_image.py $(ARGS)

chaos: packages
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile -m long
	ECI_TEST_OLDER_KAFKA=2.8 ECI_TEST_COMMIT_SECONDS=60 $(BIN)/pytest -q tests/faults/test_older_kafka.py tests/faults/test_quota.py
	$(BIN)/pytest -q tests/repartition/check_faults.py
	$(BIN)/python -m tests.faults.chaos $(ARGS)

bench: $(VENV)/dev.installed $(PEERS)/installed
	$(BIN)/python -m benchmarks $(ARGS)

lock: $(VENV)/tools.installed
	$(BIN)/python requirements/lock.py $(ARGS)

$(BIN)/pip $(PEERS)/bin/pip:
	@test -n "$(PYTHON)" || { echo "Python 3.11 or later is needed. Name yours: make PYTHON=/path/to/python" >&2; exit 1; }
	$(PYTHON) -m venv $(@:/bin/pip=)

$(VENV)/%.installed: requirements/%.txt pyproject.toml | $(BIN)/pip
	@echo "Installing $< into $(VENV), and compiling. The first time takes a few minutes."
	@$(BIN)/python $(INSTALL) --require-hashes -r $<
	@$(BIN)/python $(INSTALL) --no-build-isolation --editable .
	@$(BIN)/python -m compileall -q worker
	@test $* = tools || $(BIN)/python -m eci_stream.shipping
	@touch $@

$(PEERS)/installed: requirements/bench.txt | $(PEERS)/bin/pip
	@echo "Installing $< into $(PEERS)."
	@$(PEERS)/bin/python $(INSTALL) --require-hashes -r $<
	@touch $@
