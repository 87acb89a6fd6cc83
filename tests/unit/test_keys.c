#include "seeded.h"

#include "catalog/keys.h"

static const struct key_specs mset = {{{.start = 1, .last = -1, .step = 2}}, .count = 1};
static const struct key_specs blpop = {{{.start = 1, .last = -2, .step = 1}}, .count = 1};
static const struct key_specs xread = {{{"STREAMS", .start = 1, .last = -1, .divisor = 2, .step = 1}},
                                       .count = 1};
static const struct key_specs zunionstore = {
    {{.start = 1, .step = 1}, {.start = 2, .counted = true, .first = 1, .step = 1}}, .count = 2};
static const struct key_specs from_the_end = {{{"KEYS", .start = -2, .last = -1, .step = 1}}, .count = 1};

static size_t split_words(const char *command, struct bytes words[16])
{
    size_t count = 0;
    for (struct bytes rest = bytes_of(command); rest.length > 0;)
        words[count++] = bytes_split(&rest, ' ');
    return count;
}

static void keys_are_found_by_each_kind_of_specification(void **state)
{
    (void)state;
    static const struct {
        const struct key_specs *specs;
        const char *command, *keys;
    } cases[] = {
        {&mset, "MSET a 1 b 2", "ab"},
        {&blpop, "BLPOP a b 0", "ab"},
        {&xread, "XREAD COUNT 1 streams a b 0 0", "ab"},
        {&xread, "XREAD COUNT 1", ""},
        {&xread, "XREAD STREAMS", ""},
        {&zunionstore, "ZUNIONSTORE d 2 a b WEIGHTS 1 2", "dab"},
        {&zunionstore, "ZUNIONSTORE d 3 a b", "d"},
        {&zunionstore, "ZUNIONSTORE d -1 a", "d"},
        {&zunionstore, "ZUNIONSTORE d 9223372036854775807 a", "d"},
        {&zunionstore, "ZUNIONSTORE d", "d"},
        {&from_the_end, "MIGRATE KEYS x KEYS a b", "ab"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct bytes words[16];
        struct key_walk walk = {
            .specs = cases[i].specs, .words = words, .count = split_words(cases[i].command, words)};
        struct buffer found = {0};
        for (size_t at = keys_next(&walk); at > 0; at = keys_next(&walk))
            buffer_append(&found, words[at]);
        assert_bytes_equal(buffer_bytes(&found), bytes_of(cases[i].keys));
        buffer_free(&found);
    }
}

static struct key_summary summarise(const char *command)
{
    struct bytes words[16];
    return keys_summarise(&mset, words, split_words(command, words));
}

static void a_summary_tells_the_slot_and_the_list_of_keys(void **state)
{
    (void)state;
    struct key_summary tagged = summarise("MSET {a}1 x {a}2 x");
    assert_true(tagged.count == 2 && tagged.slot == 15495 && !tagged.crosses_slots);
    assert_true(summarise("MSET {a}1 x b x {a}2 x").crosses_slots);
    assert_int_equal(summarise("MSET {a}1 y {a}2 z").signature, tagged.signature);
    assert_int_not_equal(summarise("MSET {a}1 x {a}3 x").signature, tagged.signature);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(keys_are_found_by_each_kind_of_specification),
        cmocka_unit_test(a_summary_tells_the_slot_and_the_list_of_keys),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
