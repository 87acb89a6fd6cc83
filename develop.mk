# Targets for working on respan, included by the Makefile. Each installs the packages that it needs.

PYTHON := /usr/bin/python3
SUBMAKE = $(MAKE) --no-print-directory --silent --output-sync $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc))
RESPAN ?= $(BUILD)/respan

files = $(sort $(shell find $(wildcard $1) -name node_modules -prune -o -type f $2 -print))
programs = $(shell grep -lsE '^\#!.*$1' $(call files,.ci bench packaging scripts tests,-perm -u+x) /dev/null)
C_FILES = $(call files,bench proxy tests,-name '*.c')
C_HEADERS = $(call files,bench proxy tests,-name '*.h')
GO_FILES = $(call files,tests,-name '*.go')
SHELL_FILES = $(call programs,sh$$)
PYTHON_FILES = $(sort $(call files,bench packaging scripts tests,-name '*.py') $(call programs,python))
TYPED_PYTHON_FILES = $(filter-out tests/%,$(PYTHON_FILES)) $(filter tests/harness/% tests/chaos/% tests/differential/% %/browser.py,$(PYTHON_FILES))

.PHONY: demo demo-stop test test-servers test-frameworks chaos lint format objects

demo:
	@scripts/packages build cluster
	@$(SUBMAKE) all
	@scripts/demo start

demo-stop:
	@scripts/demo stop

test:
	@scripts/packages build cluster test clients browser go deb package-tests
	@$(SUBMAKE) tests/clients/node_modules/.package-lock.json
	@echo "Building: optimised, with ASan and UBSan, and with TSan"
	@$(SUBMAKE) all unit
	@$(SUBMAKE) all unit BUILD=$(BUILD)/asan SANITIZE=address,undefined
	@$(SUBMAKE) all BUILD=$(BUILD)/tsan SANITIZE=thread
	@BUILD=$(BUILD) scripts/test $(UNIT_TESTS) $(UNIT_TESTS:$(BUILD)/%=$(BUILD)/asan/%)

test-servers:
	@scripts/packages build cluster test clients go servers
	@scripts/servers $(BUILD)/servers
	@scripts/valkey-9 $(BUILD)/servers || echo "Numbered databases are not tested, for want of Valkey 9"
	@$(SUBMAKE) all tests/clients/node_modules/.package-lock.json
	@BUILD=$(BUILD) scripts/test --servers $(BUILD)/servers/redis-8.0 $(BUILD)/servers/valkey-8.1 \
		$$(test -x $(BUILD)/servers/valkey-9 && echo --databases $(BUILD)/servers/valkey-9)

test-frameworks:
	@scripts/packages build cluster test frameworks
	@$(SUBMAKE) all tests/frameworks/node_modules/.package-lock.json
	@RESPAN=$(RESPAN) $(PYTHON) -m pytest -n 4 tests/frameworks

# A long run of clients against failing nodes. ARGS='--help' lists the options.
chaos:
	@scripts/packages build cluster
	@$(SUBMAKE) all
	@RESPAN=$(RESPAN) PYTHONPATH=tests $(PYTHON) -m chaos $(ARGS)

%/node_modules/.package-lock.json: %/package-lock.json
	cd $* && npm ci --ignore-scripts --no-audit --no-fund --loglevel error

# Benchmark. ARGS='--help' lists the options.

GENERATORS := $(BUILD)/bench/latency $(BUILD)/bench/iterate
.PHONY: bench

$(GENERATORS): %: %.o
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) -o $@ $^ -lhiredis

bench:
	@scripts/packages build cluster bench
	@$(SUBMAKE) all $(GENERATORS)
	@BUILD=$(BUILD) RESPAN=$(RESPAN) bench/run $(ARGS)

# Fuzzing: `make fuzz FUZZ_SECONDS=300`, or `make fuzz FUZZERS=glob`. Findings land in $(BUILD)/fuzz.

FUZZ_SECONDS ?= 30
FUZZERS ?= $(basename $(notdir $(wildcard tests/fuzz/*.c)))
.PHONY: fuzz

$(FUZZERS:%=$(BUILD)/tests/fuzz/%): %: %.o $(BUILD)/librespan.a
	$(CC) $(ALL_CFLAGS) -fsanitize=fuzzer $(LDFLAGS) -o $@ $^ $(LIBRARIES)

fuzz:
	@scripts/packages build fuzz
	@$(SUBMAKE) --keep-going $(FUZZERS:%=fuzz-%) BUILD=$(BUILD)/fuzz CC=clang CFLAGS=-g \
		SANITIZE=fuzzer-no-link,address,undefined

fuzz-%: $(BUILD)/tests/fuzz/%
	tests/fuzz/run $< $(BUILD)/$* $(FUZZ_SECONDS)

# Lint

LINTERS := lint-layout lint-gcc lint-clang lint-tidy lint-format lint-shell lint-flake8 lint-mypy lint-go lint-eslint
.PHONY: $(LINTERS)

lint:
	@scripts/packages build lint go
	@$(SUBMAKE) --keep-going $(LINTERS)
	@echo "Clean: $(LINTERS:lint-%=%)"

objects: $(C_FILES:%.c=$(BUILD)/%.o)

lint-layout:
	scripts/layout

# Some of gcc's warnings come from its optimiser.
lint-gcc:
	$(MAKE) objects BUILD=$(BUILD)/lint/gcc CC=gcc CFLAGS='-O2 -Werror'

lint-clang:
	clang -fsyntax-only -Werror $(ALL_CPPFLAGS) -std=c11 $(WARNINGS) $(C_FILES)

lint-tidy: $(C_FILES:%=$(BUILD)/lint/tidy/%.ok)

# The analyser's budget for a function is a third of its default, which would take a quarter of CI's time.
TIDY_FLAGS = $(ALL_CPPFLAGS) -std=c11 -Xclang -analyzer-config -Xclang max-nodes=75000

$(BUILD)/lint/tidy/%.ok: % $(C_HEADERS) .clang-tidy
	report=$$(clang-tidy --quiet $< -- $(TIDY_FLAGS) 2>&1) || { printf '%s\n' "$$report"; false; }
	mkdir -p $(@D) && touch $@

lint-format:
	clang-format --dry-run --Werror $(C_FILES) $(C_HEADERS)

lint-shell:
	shellcheck $(SHELL_FILES)

lint-flake8:
	$(PYTHON) -m flake8 $(PYTHON_FILES)

lint-mypy:
	$(PYTHON) -m mypy --no-error-summary $(TYPED_PYTHON_FILES)

# A Node.js from elsewhere does not look among Debian's modules.
lint-eslint:
	NODE_PATH=/usr/share/nodejs eslint --format unix $(call files,proxy,-name '*.js')

# Debian's Go libraries are found by path, not as modules.
lint-go:
	! gofmt -d $(GO_FILES) | grep .
	GO111MODULE=off GOPATH=/usr/share/gocode go vet $(GO_FILES)

format:
	@scripts/packages lint go
	@clang-format -i $(C_FILES) $(C_HEADERS)
	@gofmt -w $(GO_FILES)
