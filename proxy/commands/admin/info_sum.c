#include "commands/admin/info_sum.h"

#include <stdlib.h>

struct number {
    long double value;
    int decimals;
    bool percent;
};

static bool read_number(struct bytes text, struct number *number)
{
    char plain[48];
    char *end = NULL;
    if (!bytes_to_string(text, plain, sizeof plain) || plain[strspn(plain, "-0123456789.%")] != '\0')
        return false;
    number->value = strtold(plain, &end);
    const char *point = strchr(plain, '.');
    number->decimals = point && point < end ? (int)(end - point) - 1 : 0;
    number->percent = *end == '%';
    return end != plain && end[number->percent] == '\0';
}

static void fold_numbers(enum rule rule, unsigned seen, struct bytes old, struct bytes added,
                         struct buffer *out)
{
    struct number a;
    struct number b;
    if (!read_number(old, &a) || !read_number(added, &b)) {
        buffer_append(out, old);
        return;
    }
    long double value = a.value + b.value;
    if (rule == MEAN)
        value = (a.value * seen + b.value) / (seen + 1);
    else if (rule != SUM)
        value = (a.value < b.value) == (rule == LEAST) ? a.value : b.value;
    buffer_printf(out, "%.*Lf%s", a.decimals, value, a.percent ? "%" : "");
}

/* keys=1,expires=0,avg_ttl=0 */
static void fold_list(unsigned seen, struct bytes old, struct bytes added, struct buffer *out)
{
    while (old.length > 0) {
        struct bytes ours = bytes_split(&old, ',');
        struct bytes theirs = bytes_split(&added, ',');
        struct bytes name = bytes_split(&ours, '=');
        bool same = bytes_equal(name, bytes_split(&theirs, '='));
        bool is_mean = bytes_start_with(name, "avg_") || bytes_contain(name, "_per_");
        buffer_printf(out, "%.*s=", (int)name.length, name.data);
        fold_numbers(is_mean ? MEAN : SUM, seen, ours, same ? theirs : BYTES(""), out);
        buffer_append(out, old.length > 0 ? BYTES(",") : BYTES(""));
    }
}

static bool is_lower_version(struct bytes a, struct bytes b)
{
    char texts[2][32];
    bytes_to_string(a, texts[0], sizeof texts[0]);
    bytes_to_string(b, texts[1], sizeof texts[1]);
    return strverscmp(texts[0], texts[1]) < 0;
}

void info_sum_fold(struct buffer *value, enum rule rule, unsigned seen, struct bytes added)
{
    struct bytes old = buffer_bytes(value);
    struct buffer out = {0};
    if (seen == 0 || (rule == LOWEST_VERSION && is_lower_version(added, old)) ||
        (rule == WORST && !bytes_is(added, "ok")))
        buffer_append(&out, added);
    else if (rule == LIST)
        fold_list(seen, old, added, &out);
    else if (rule >= SUM && rule <= MEAN)
        fold_numbers(rule, seen, old, added, &out);
    else
        buffer_append(&out, old);
    buffer_free(value);
    *value = out;
}

bool info_sum_write_size(struct bytes count, struct buffer *out)
{
    struct number number;
    if (!read_number(count, &number))
        return false;
    const char *unit = "BKMGTP";
    for (; number.value >= 1024 && unit[1]; unit++)
        number.value /= 1024;
    buffer_printf(out, "%.*Lf%c", *unit == 'B' ? 0 : 2, number.value, *unit);
    return true;
}
