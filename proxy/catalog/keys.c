#include "catalog/keys.h"

static int32_t number_in(struct resp_value spec, const char *name)
{
    int64_t number = resp_field(spec, name).number;
    return (int32_t)MAX_OF(INT16_MIN, MIN_OF(number, INT16_MAX));
}

static bool read_spec(struct resp_value wire, struct key_spec *spec)
{
    struct resp_value begin = resp_field(wire, "begin_search");
    struct resp_value find = resp_field(wire, "find_keys");
    struct bytes begin_type = resp_field(begin, "type").text;
    struct bytes find_type = resp_field(find, "type").text;
    begin = resp_field(begin, "spec");
    find = resp_field(find, "spec");

    bool by_keyword = bytes_is(begin_type, "keyword");
    *spec = (struct key_spec){
        .start = number_in(begin, by_keyword ? "startfrom" : "index"),
        .counted = bytes_is(find_type, "keynum"),
        .count_at = number_in(find, "keynumidx"),
        .first = number_in(find, "firstkey"),
        .last = number_in(find, "lastkey"),
        .divisor = number_in(find, "limit"),
        .step = number_in(find, "keystep"),
    };
    if (by_keyword &&
        !bytes_to_string(resp_field(begin, "keyword").text, spec->keyword, sizeof spec->keyword))
        return false;
    return (by_keyword || bytes_is(begin_type, "index")) && (spec->counted || bytes_is(find_type, "range")) &&
           spec->step > 0 && spec->count_at >= 0 && spec->first >= 0;
}

void keys_read_specs(struct resp_value specs, struct key_specs *out)
{
    *out = (struct key_specs){0};
    for (struct bytes rest = resp_is_aggregate(specs.type) ? specs.text : BYTES(""); rest.length > 0;) {
        struct resp_value spec = resp_next(&rest);
        if (out->count < MAX_KEY_SPECS && read_spec(spec, &out->items[out->count]))
            out->count++;
        else
            out->incomplete = true;
        out->incomplete |= bytes_contain(resp_field(spec, "flags").text, "incomplete");
    }
    const struct key_spec *only = &out->items[0];
    out->first_only = out->count == 1 && !out->incomplete && !only->keyword[0] && only->start == 1 &&
                      !only->counted && only->last == 0;
}

/* Returns 0 if this specification finds no keys in these words. */
static int64_t find_beginning(const struct key_spec *spec, const struct bytes *words, int64_t count)
{
    if (!spec->keyword[0])
        return MAX_OF(spec->start, 0);
    int64_t step = spec->start > 0 ? 1 : -1;
    for (int64_t at = spec->start > 0 ? spec->start : count + spec->start; at >= 1 && at < count; at += step)
        if (bytes_is_keyword(words[at], spec->keyword))
            return at + 1;
    return 0;
}

static void enter_spec(struct key_walk *walk, const struct key_spec *spec)
{
    int64_t count = (int64_t)walk->count;
    int64_t first = find_beginning(spec, walk->words, count);
    int64_t last = first + spec->last;
    walk->next = walk->end = 0;
    if (first == 0)
        return;
    if (spec->counted) {
        int64_t keys = 0;
        if (first + spec->count_at >= count || !bytes_to_int64(walk->words[first + spec->count_at], &keys) ||
            keys < 1 || keys > count)
            return;
        first += spec->first;
        last = first + (keys - 1) * spec->step;
    } else if (spec->last < 0) {
        last = spec->divisor > 1 ? first + (count - first) / spec->divisor + spec->last : count + spec->last;
    }
    if (last < count) {
        walk->next = first;
        walk->end = last + 1;
        walk->step = spec->step;
    }
}

size_t keys_next(struct key_walk *walk)
{
    while (walk->next >= walk->end) {
        if (walk->spec == walk->specs->count)
            return 0;
        enter_spec(walk, &walk->specs->items[walk->spec++]);
    }
    walk->next += walk->step;
    return (size_t)(walk->next - walk->step);
}

struct key_summary keys_summarise(const struct key_specs *specs, const struct bytes *words, size_t count)
{
    struct key_summary summary = {0};
    struct key_walk walk = {.specs = specs, .words = words, .count = count};
    for (size_t at = 0; !summary.crosses_slots && (at = keys_next(&walk));) {
        uint16_t slot = slot_of_key(words[at]);
        if (summary.count++ == 0)
            summary.slot = slot;
        summary.crosses_slots = slot != summary.slot;
        summary.signature = bytes_hash(words[at], summary.signature);
    }
    return summary;
}

bool keys_find_conflict(const struct key_specs *specs, const struct bytes *words, size_t count,
                        struct bytes out[2])
{
    struct key_walk walk = {.specs = specs, .words = words, .count = count};
    out[0] = words[keys_next(&walk)];
    uint16_t slot = slot_of_key(out[0]);
    for (size_t at = 0; (at = keys_next(&walk));) {
        out[1] = words[at];
        if (slot_of_key(out[1]) != slot)
            return true;
    }
    return false;
}
