# Targets for working on respan, included by the Makefile. Each installs the packages that it needs.

PYTHON := /usr/bin/python3
SUBMAKE = $(MAKE) --no-print-directory --silent --output-sync $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc))

files = $(sort $(shell find $(wildcard $1) -name node_modules -prune -o -type f $2 -print))
programs = $(shell grep -lsE '^\#!.*$1' $(call files,.ci bench packaging scripts tests,-perm -u+x) /dev/null)
C_FILES = $(call files,bench proxy tests,-name '*.c')
C_HEADERS = $(call files,bench proxy tests,-name '*.h')
SHELL_FILES = $(call programs,sh$$)
PYTHON_FILES = $(sort $(call files,bench packaging scripts tests,-name '*.py') $(call programs,python))
TYPED_PYTHON_FILES = $(filter-out tests/%,$(PYTHON_FILES)) $(filter tests/harness/% tests/chaos/%,$(PYTHON_FILES))

.PHONY: demo demo-stop test lint format objects

demo:
	@scripts/packages build cluster
	@$(SUBMAKE) all
	@scripts/demo start

demo-stop:
	@scripts/demo stop

test:
	@scripts/packages build cluster test clients
	@echo "Building: optimised, with ASan and UBSan, and with TSan"
	@$(SUBMAKE) all unit
	@$(SUBMAKE) all unit BUILD=$(BUILD)/asan SANITIZE=address,undefined
	@$(SUBMAKE) all BUILD=$(BUILD)/tsan SANITIZE=thread
	@BUILD=$(BUILD) scripts/test $(UNIT_TESTS) $(UNIT_TESTS:$(BUILD)/%=$(BUILD)/asan/%)

# Benchmark. ARGS='--help' lists the options.

GENERATORS := $(BUILD)/bench/latency $(BUILD)/bench/iterate
.PHONY: bench

$(GENERATORS): %: %.o
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) -o $@ $^ -lhiredis

bench:
	@scripts/packages build cluster bench
	@$(SUBMAKE) all $(GENERATORS)
	@BUILD=$(BUILD) RESPAN=$(or $(RESPAN),$(BUILD)/respan) bench/run $(ARGS)

# Lint

LINTERS := lint-gcc lint-clang lint-tidy lint-format lint-shell lint-flake8 lint-mypy
.PHONY: $(LINTERS)

lint:
	@scripts/packages build lint
	@$(SUBMAKE) --keep-going $(LINTERS)
	@echo "Clean: $(LINTERS:lint-%=%)"

objects: $(C_FILES:%.c=$(BUILD)/%.o)

# Some of gcc's warnings come from its optimiser.
lint-gcc:
	$(MAKE) objects BUILD=$(BUILD)/lint/gcc CC=gcc CFLAGS='-O2 -Werror'

lint-clang:
	clang -fsyntax-only -Werror $(ALL_CPPFLAGS) -std=c11 $(WARNINGS) $(C_FILES)

lint-tidy: $(C_FILES:%=$(BUILD)/lint/tidy/%.ok)

$(BUILD)/lint/tidy/%.ok: % $(C_HEADERS) .clang-tidy
	report=$$(clang-tidy --quiet $< -- $(ALL_CPPFLAGS) -std=c11 2>&1) || { printf '%s\n' "$$report"; false; }
	mkdir -p $(@D) && touch $@

lint-format:
	clang-format --dry-run --Werror $(C_FILES) $(C_HEADERS)

lint-shell:
	shellcheck $(SHELL_FILES)

lint-flake8:
	$(PYTHON) -m flake8 $(PYTHON_FILES)

lint-mypy:
	$(PYTHON) -m mypy --no-error-summary $(TYPED_PYTHON_FILES)

format:
	@scripts/packages lint
	@clang-format -i $(C_FILES) $(C_HEADERS)
