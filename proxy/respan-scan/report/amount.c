#include "respan-scan/report/amount.h"

#include "respan-scan/record.h"

#include <inttypes.h>
#include <stdio.h>

struct amount amount_count(uint64_t count)
{
    struct amount digits;
    struct amount amount = {0};
    int length = snprintf(digits.text, sizeof digits.text, "%" PRIu64, count);
    for (int from = 0, to = 0; from < length; from++) {
        if (from > 0 && (length - from) % 3 == 0)
            amount.text[to++] = ',';
        amount.text[to++] = digits.text[from];
    }
    return amount;
}

struct amount amount_bytes(uint64_t bytes)
{
    static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    double value = (double)bytes;
    size_t unit = 0;
    for (; value >= 999.5; unit++)
        value /= 1024;
    struct amount amount;
    snprintf(amount.text, sizeof amount.text, "%.*f %s", unit > 0 && value < 99.95, value, units[unit]);
    return amount;
}

struct amount amount_ttl(int64_t ttl_ms)
{
    static const struct {
        char letter;
        int64_t ms;
    } units[] = {{'y', INT64_C(365) * 86400000}, {'d', 86400000}, {'h', 3600000}, {'m', 60000}, {'s', 1000}};
    struct amount amount = {"none"};
    size_t unit = 0;
    while (unit + 1 < COUNT_OF(units) && ttl_ms < 2 * units[unit].ms)
        unit++;
    if (ttl_ms != RECORD_NO_TTL)
        snprintf(amount.text, sizeof amount.text, "%" PRId64 "%c", ttl_ms / units[unit].ms,
                 units[unit].letter);
    return amount;
}
