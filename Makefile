VERSION := 0.2.0

# BUILD names the output folder. SANITIZE is a list for -fsanitize, such as address,undefined.
BUILD ?= build
ifeq ($(origin CFLAGS),undefined)
CFLAGS := -O2 -g $(shell CC='$(CC)' AR='$(AR)' packaging/lto-flag)
endif

# These come before CFLAGS and LDFLAGS, which can therefore undo them.
# Fortifying needs the optimiser, hides faults from the sanitizers, and may already be asked for.
ifeq ($(SANITIZE)$(findstring _FORTIFY_SOURCE,$(CPPFLAGS) $(CFLAGS)),)
FORTIFY := $(if $(filter-out -O0,$(lastword $(filter -O%,$(CFLAGS)))),-U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2)
endif
HARDENING := -fPIE -fstack-protector-strong -fstack-clash-protection
ALL_LDFLAGS = -pie -Wl,-z,relro,-z,now,-z,noexecstack,--as-needed $(LDFLAGS)

WARNINGS := -Wall -Wextra -Wshadow -Wstrict-prototypes -Wmissing-prototypes -Wformat=2 -Wvla
FAMILIES := $(patsubst proxy/commands/%/rows.c,FAMILY(%),$(sort $(wildcard proxy/commands/*/rows.c)))
ALL_CPPFLAGS = -Iproxy -D_GNU_SOURCE -DRESPAN_VERSION='"$(VERSION)"' -DFAMILIES='$(FAMILIES)' $(FORTIFY) $(CPPFLAGS)
ALL_CFLAGS = -std=c11 -pthread $(WARNINGS) $(HARDENING) $(CFLAGS)
LIBRARIES := -lev -lhiredis -linih -lssl -lcrypto -lm
ifdef SANITIZE
ALL_CFLAGS += -fno-lto -O1 -fno-omit-frame-pointer -fsanitize=$(SANITIZE) -fno-sanitize-recover=all
endif

SOURCES := $(filter-out proxy/respan-scan/%,$(wildcard proxy/*/*.c proxy/commands/*/*.c))
OBJECTS := $(SOURCES:%.c=$(BUILD)/%.o)
TOOL_SOURCES := $(filter-out %/main.c,$(wildcard proxy/respan-scan/*.c proxy/respan-scan/*/*.c))
PAGE := proxy/respan-scan/report/page
TOOL_OBJECTS := $(TOOL_SOURCES:%.c=$(BUILD)/%.o) $(BUILD)/$(PAGE).o
UNIT_TESTS := $(patsubst %.c,$(BUILD)/%,$(wildcard tests/unit/test_*.c tests/unit/*/test_*.c))

.PHONY: all unit clean
.SECONDARY:

all: $(BUILD)/respan $(BUILD)/respan-scan

$(BUILD)/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -MMD -MP -c -o $@ $<

$(BUILD)/proxy/dispatch/families.o: proxy/commands $(wildcard proxy/commands/*/rows.c)

# The page of respan-scan --html, with its style and script inside it, as an array of bytes that ends with 0.
$(BUILD)/$(PAGE).c: $(PAGE).html $(PAGE).css $(PAGE).js
	@mkdir -p $(@D)
	sed -e '/^@page.css@$$/r $(PAGE).css' -e '/^@page.js@$$/r $(PAGE).js' -e '/^@page/d' $< >$(@:.c=.html)
	{ echo 'const unsigned char report_page[] = {'; od -An -v -tu1 $(@:.c=.html) | sed 's/[0-9]\+/&,/g'; echo '0};'; } >$@

$(BUILD)/$(PAGE).o: $(BUILD)/$(PAGE).c
	$(CC) $(ALL_CFLAGS) -c -o $@ $<

$(BUILD)/librespan.a: $(OBJECTS)
$(BUILD)/librespan-scan.a: $(TOOL_OBJECTS)
$(BUILD)/librespan.a $(BUILD)/librespan-scan.a:
	@rm -f $@
	$(AR) rcs $@ $^

$(BUILD)/respan: $(BUILD)/proxy/main.o $(OBJECTS)
	$(CC) $(ALL_CFLAGS) $(ALL_LDFLAGS) -o $@ $^ $(LIBRARIES)

$(BUILD)/respan-scan: $(BUILD)/proxy/respan-scan/main.o $(BUILD)/librespan-scan.a $(BUILD)/librespan.a
	$(CC) $(ALL_CFLAGS) $(ALL_LDFLAGS) -o $@ $^ $(LIBRARIES)

$(UNIT_TESTS): %: %.o $(BUILD)/librespan-scan.a $(BUILD)/librespan.a
	$(CC) $(ALL_CFLAGS) $(ALL_LDFLAGS) -o $@ $^ $(LIBRARIES) -lcmocka

# The model runs with the unit tests: the real scan engine on a simulated cluster.
UNIT_TESTS += $(BUILD)/tests/model/test_model
$(BUILD)/tests/model/test_model: $(patsubst %.c,$(BUILD)/%.o,$(wildcard tests/model/*.c)) $(BUILD)/librespan.a
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) -o $@ $^ $(LIBRARIES) -lcmocka

unit: $(UNIT_TESTS)

clean:
	rm -rf $(BUILD)

include packaging/packaging.mk
include develop.mk

-include $(wildcard $(BUILD)/proxy/*.d $(BUILD)/proxy/*/*.d $(BUILD)/proxy/*/*/*.d $(BUILD)/tests/*/*.d $(BUILD)/tests/*/*/*.d)
