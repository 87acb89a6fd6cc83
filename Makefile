VERSION := 0.1.0

# BUILD names the output folder. SANITIZE is a list for -fsanitize, such as address,undefined.
BUILD ?= build
CFLAGS ?= -O2 -g -flto=auto

WARNINGS := -Wall -Wextra -Wshadow -Wstrict-prototypes -Wmissing-prototypes -Wformat=2 -Wvla
ALL_CPPFLAGS = -Iproxy -D_GNU_SOURCE -DRESPAN_VERSION='"$(VERSION)"' $(CPPFLAGS)
ALL_CFLAGS = -std=c11 -pthread $(WARNINGS) $(CFLAGS)
LIBRARIES := -lev -lhiredis -linih -lssl -lcrypto -lm
ifdef SANITIZE
ALL_CFLAGS += -fno-lto -O1 -fno-omit-frame-pointer -fsanitize=$(SANITIZE) -fno-sanitize-recover=all
endif

SOURCES := $(filter-out proxy/tools/%,$(wildcard proxy/*/*.c))
OBJECTS := $(SOURCES:%.c=$(BUILD)/%.o)
UNIT_TESTS := $(patsubst %.c,$(BUILD)/%,$(wildcard tests/unit/test_*.c))

.PHONY: all unit clean
.SECONDARY:

all: $(BUILD)/respan

$(BUILD)/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -MMD -MP -c -o $@ $<

$(BUILD)/librespan.a: $(OBJECTS)
	@rm -f $@
	$(AR) rcs $@ $^

$(BUILD)/respan: $(BUILD)/proxy/main.o $(OBJECTS)
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) -o $@ $^ $(LIBRARIES)

$(BUILD)/tests/unit/test_%: $(BUILD)/tests/unit/test_%.o $(BUILD)/librespan.a
	$(CC) $(ALL_CFLAGS) $(LDFLAGS) -o $@ $^ $(LIBRARIES) -lcmocka

unit: $(UNIT_TESTS)

clean:
	rm -rf $(BUILD)

include develop.mk

-include $(wildcard $(BUILD)/proxy/*.d $(BUILD)/proxy/*/*.d $(BUILD)/tests/*/*.d $(BUILD)/tests/*/*/*.d)
