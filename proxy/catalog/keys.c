#include "catalog/keys.h"

/* A command that reads its first argument, and may store the result. The nodes' specifications leave that key
 * out, or name the first of several where the last one counts. */
struct store_syntax {
    const char *name;
    int32_t first_option;
    struct store_option {
        const char *keyword;
        int32_t values;
        bool stores;
    } options[5]; /* those that matter, up to one without a keyword */
};

static const struct store_syntax store_syntaxes[] = {
    {"sort", 2, {{"store", 1, true}, {"by", 1, false}, {"get", 1, false}, {"limit", 2, false}}},
    {"georadius", 6, {{"store", 1, true}, {"storedist", 1, true}}},
    {"georadiusbymember", 5, {{"store", 1, true}, {"storedist", 1, true}}},
};

static int32_t number_in(struct resp_value spec, const char *name)
{
    int64_t number = resp_field(spec, name).number;
    return (int32_t)MAX_OF(INT16_MIN, MIN_OF(number, INT16_MAX));
}

static bool has_flag(struct resp_value spec, const char *flag)
{
    return bytes_contain(resp_field(spec, "flags").text, flag);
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
        .writes = !has_flag(wire, "RO"),
    };
    if (by_keyword &&
        !bytes_to_string(resp_field(begin, "keyword").text, spec->keyword, sizeof spec->keyword))
        return false;
    return (by_keyword || bytes_is(begin_type, "index")) && (spec->counted || bytes_is(find_type, "range")) &&
           spec->step > 0 && spec->count_at >= 0 && spec->first >= 0;
}

static void correct_store(const char *name, struct key_specs *specs)
{
    for (const struct store_syntax *syntax = store_syntaxes;
         syntax < store_syntaxes + COUNT_OF(store_syntaxes); syntax++) {
        if (strcmp(name, syntax->name) != 0)
            continue;
        specs->items[0] = (struct key_spec){.start = 1, .step = 1};
        specs->items[1] = (struct key_spec){.step = 1, .writes = true, .store = syntax};
        specs->count = 2;
        specs->is_exact = true;
    }
}

void keys_read_specs(const char *name, struct resp_value specs, struct key_specs *out)
{
    *out = (struct key_specs){.is_exact = true};
    for (struct bytes rest = resp_is_aggregate(specs.type) ? specs.text : BYTES(""); rest.length > 0;) {
        struct resp_value spec = resp_next(&rest);
        if (out->count < MAX_KEY_SPECS && read_spec(spec, &out->items[out->count]))
            out->count++;
        else
            out->incomplete = true;
        out->incomplete |= has_flag(spec, "incomplete");
        out->is_exact &= !out->incomplete && !has_flag(spec, "not_key") && !has_flag(spec, "variable_flags");
    }
    correct_store(name, out);
    const struct key_spec *only = &out->items[0];
    out->first_only = out->count == 1 && !out->incomplete && !only->keyword[0] && only->start == 1 &&
                      !only->counted && only->last == 0;
}

struct stores {
    int64_t count, last_key;
};

static struct stores find_stores(const struct store_syntax *syntax, const struct bytes *words, int64_t count)
{
    struct stores found = {0};
    for (int64_t at = syntax->first_option; at + 1 < count; at++) {
        const struct store_option *option = syntax->options;
        while (option->keyword && !bytes_is_keyword(words[at], option->keyword))
            option++;
        if (option->stores)
            found = (struct stores){found.count + 1, at + 1};
        at += option->values;
    }
    return found;
}

/* Returns 0 if this specification finds no keys in these words. */
static int64_t find_beginning(const struct key_spec *spec, const struct bytes *words, int64_t count)
{
    if (spec->store)
        return find_stores(spec->store, words, count).last_key;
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

bool keys_are_certain(const struct key_specs *specs, const struct bytes *words, size_t count)
{
    const struct store_syntax *syntax = specs->items[1].store;
    return specs->is_exact && (!syntax || find_stores(syntax, words, (int64_t)count).count <= 1);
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
