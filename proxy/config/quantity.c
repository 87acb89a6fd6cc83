#include "config/quantity.h"

#include "base/clock.h"
#include "config/text.h"

#include <ctype.h>
#include <inttypes.h>

enum {
    MAX_DECIMALS = 6,
    MAX_MODE_DIGITS = 4,
};

struct unit {
    uint64_t size;
    const char *names[6]; /* the first is printed */
};

/* Each list runs from the largest unit to the smallest, and ends with a size of 0. */
static const struct unit no_units[] = {{1, {""}}, {0}};

static const struct unit byte_units[] = {
    {UINT64_C(1) << 40, {"tb", "t", "tib"}},
    {UINT64_C(1) << 30, {"gb", "g", "gib", "gi"}},
    {UINT64_C(1) << 20, {"mb", "m", "mib", "mi"}},
    {UINT64_C(1) << 10, {"kb", "k", "kib", "ki"}},
    {1, {"", "b", "byte", "bytes"}},
    {0},
};

/* A bare number is no duration: some proxies read it as seconds and others as milliseconds. */
static const struct unit time_units[] = {
    {86400 * US_PER_S, {"d", "day", "days"}},
    {3600 * US_PER_S, {"h", "hour", "hours"}},
    {60 * US_PER_S, {"m", "min", "mins", "minute", "minutes"}},
    {US_PER_S, {"s", "sec", "secs", "second", "seconds"}},
    {US_PER_MS, {"ms", "msec", "millisecond", "milliseconds"}},
    {1, {"us", "\xc2\xb5s", "usec", "microsecond", "microseconds"}},
    {0},
};

static const struct unit *units_of(enum quantity kind)
{
    if (kind == QUANTITY_BYTES)
        return byte_units;
    return kind == QUANTITY_MICROSECONDS ? time_units : no_units;
}

static uint64_t unit_size(enum quantity kind, struct bytes name)
{
    for (const struct unit *unit = units_of(kind); unit->size > 0; unit++)
        for (size_t i = 0; i < COUNT_OF(unit->names) && unit->names[i]; i++)
            if (bytes_is(name, unit->names[i]))
                return unit->size;
    return 0;
}

static struct bytes take_digits(struct bytes *rest)
{
    struct bytes digits = {rest->data, 0};
    while (digits.length < rest->length && isdigit((unsigned char)rest->data[digits.length]))
        digits.length++;
    *rest = bytes_skip(*rest, digits.length);
    return digits;
}

static bool parse_mode(struct bytes text, uint64_t *out)
{
    *out = 0;
    for (size_t i = 0; i < text.length; i++) {
        if (text.data[i] < '0' || text.data[i] > '7')
            return false;
        *out = *out * 8 + (uint64_t)(text.data[i] - '0');
    }
    return text.length > 0 && text.length <= MAX_MODE_DIGITS;
}

/* What the digits after a point add, rounded up so that a small value never becomes the 0
 * that means "off". */
static bool parse_fraction(struct bytes digits, uint64_t unit, uint64_t *out)
{
    uint64_t numerator = 0;
    uint64_t denominator = 1;
    if (unit <= 1 || digits.length > MAX_DECIMALS || !bytes_to_uint64(digits, &numerator))
        return false;
    for (size_t i = 0; i < digits.length; i++)
        denominator *= 10;
    *out = (numerator * unit + denominator - 1) / denominator;
    return true;
}

bool quantity_parse(enum quantity kind, struct bytes text, uint64_t *out)
{
    if (kind == QUANTITY_FILE_MODE)
        return parse_mode(text, out);
    if (bytes_is(text, "0")) {
        *out = 0;
        return true;
    }

    struct bytes whole = take_digits(&text);
    struct bytes decimals = {0};
    bool has_point = bytes_start_with(text, ".");
    if (has_point) {
        text = bytes_skip(text, 1);
        decimals = take_digits(&text);
    }
    uint64_t unit = unit_size(kind, text_trim(text));
    uint64_t fraction = 0;
    if (whole.length == 0 || unit == 0 || (has_point && !parse_fraction(decimals, unit, &fraction)))
        return false;
    if (!bytes_to_uint64(whole, out) || __builtin_mul_overflow(*out, unit, out) ||
        __builtin_add_overflow(*out, fraction, out))
        *out = UINT64_MAX;
    return true;
}

void quantity_format(enum quantity kind, uint64_t value, struct buffer *out)
{
    if (kind == QUANTITY_FILE_MODE || value == 0) {
        buffer_printf(out, "%" PRIo64, value);
        return;
    }
    const struct unit *unit = units_of(kind);
    while (unit->size > 1 && value % unit->size != 0)
        unit++;
    buffer_printf(out, "%" PRIu64 "%s", value / MAX_OF(unit->size, 1), unit->names[0]);
}

const char *quantity_describe(enum quantity kind)
{
    static const char *const phrases[] = {
        [QUANTITY_COUNT] = "a whole number, in digits only",
        [QUANTITY_BYTES] = "a size such as 16kb, 64mb or 1gb",
        [QUANTITY_MICROSECONDS] = "a duration with its unit, such as 500ms, 10s or 5m",
        [QUANTITY_FILE_MODE] = "an octal mode such as 660",
    };
    return phrases[kind];
}
