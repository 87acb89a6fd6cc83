/* tests/commands/keyspace/test_scan_patterns.py holds the glob to a real server. */
#include "cluster/slot.h"
#include "paging/pattern.h"
#include "scan/report.h"

#include <setjmp.h>

#include <cmocka.h>

static void the_corners_of_the_glob_are_a_servers(void **state)
{
    (void)state;
    static const struct {
        const char *pattern, *key;
        bool matches;
    } cases[] = {
        {"", "", true},           {"*", "", true},         {"**", "", false},        {"a**", "a", true},
        {"h?llo", "hllo", false}, {"*a*b", "xaxbb", true}, {"*a*b", "xaxba", false}, {"[^a]", "a", false},
        {"[c-a]", "b", true},     {"[a-]", "^", true},     {"[a-]", "-", false},     {"[]", "]", false},
        {"[]a]", "a", false},     {"[\\]]", "]", true},    {"[ab", "b", true},       {"[", "[", false},
        {"[^", "x", true},        {"\\*", "*", true},      {"\\*", "a", false},      {"a\\", "a\\", true},
        {"[\\a-c]", "b", false},  {"[\\a-c]", "-", true},  {"A", "a", false},        {"*?", "a", true},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        if (pattern_matches(bytes_of(cases[i].pattern), bytes_of(cases[i].key)) != cases[i].matches)
            fail_msg("%s against %s", cases[i].pattern, cases[i].key);
    assert_true(pattern_matches(BYTES("a\0*"), BYTES("a\0b")));
    assert_false(pattern_matches(BYTES("a\0*"), BYTES("ab")));
}

/* A matcher that tried every way of sharing the key among the stars would never return. */
static void many_stars_do_not_blow_up(void **state)
{
    (void)state;
    char pattern[401];
    char key[20000];
    for (size_t i = 0; i < sizeof pattern; i++)
        pattern[i] = i % 2 ? '*' : 'a';
    pattern[sizeof pattern - 1] = 'b';
    memset(key, 'a', sizeof key);
    assert_false(pattern_matches((struct bytes){pattern, sizeof pattern}, (struct bytes){key, sizeof key}));
}

static void a_pattern_implies_a_slot_only_by_a_whole_first_tag_or_key(void **state)
{
    (void)state;
    static const char *const any[] = {"*",     "*{a}*",  "{}{a}*", "?{a}", "{a*",
                                      "{a?}*", "{[a]}*", "[{]a}*", "a}{*"};
    static const char *const one[][2] = {{"{a}h*llo", "a"}, {"x{a}*", "a"},     {"{{a}}*", "{a"},
                                         {"key", "key"},    {"{}{a}", "{}{a}"}, {"\\{a\\}*", "a"},
                                         {"{a\\*}*", "a*"}, {"", ""},           {"}{a}[", "a"}};
    for (size_t i = 0; i < COUNT_OF(any); i++)
        assert_int_equal(pattern_slot(bytes_of(any[i])), NO_ONE_SLOT);
    for (size_t i = 0; i < COUNT_OF(one); i++)
        assert_int_equal(pattern_slot(bytes_of(one[i][0])), slot_of_bytes(bytes_of(one[i][1])));
    assert_int_equal(pattern_slot(BYTES("{a}h*llo")), 15495);
}

static struct bytes random_text(uint64_t seed, const char *alphabet, char text[8])
{
    uint64_t bits = hash_number(seed, 0);
    for (size_t i = 0; i < 8; i++)
        text[i] = alphabet[(bits >> (8 + 7 * i)) % strlen(alphabet)];
    return (struct bytes){text, bits % 7};
}

static void every_matching_key_is_in_the_implied_slot(void **state)
{
    (void)state;
    unsigned matches = 0;
    for (uint64_t seed = 0; seed < 4000; seed++) {
        char texts[2][8];
        struct bytes pattern = random_text(seed, "{{}}aa*?[]\\", texts[0]);
        int slot = pattern_slot(pattern);
        for (uint64_t other = 0; slot != NO_ONE_SLOT && other < 2000; other++) {
            struct bytes key = random_text(other, "{}ab", texts[1]);
            if (pattern_matches(pattern, key)) {
                assert_int_equal(slot_of_key(key), slot);
                matches++;
            }
        }
    }
    assert_true(matches > 1000);
}

static void what_servers_may_read_differently_is_not_portable(void **state)
{
    (void)state;
    char long_pattern[PATTERN_MAX_PORTABLE_LENGTH + 1] = {0};
    assert_true(pattern_is_portable(BYTES("[a-z][\x80-\xff][^\xff]\\[a-\xff]")));
    assert_false(pattern_is_portable(BYTES("{t}[a-\xff]")));
    assert_false(pattern_is_portable(BYTES("[^\x80-\x7f")));
    assert_false(pattern_is_portable((struct bytes){long_pattern, sizeof long_pattern}));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_corners_of_the_glob_are_a_servers),
        cmocka_unit_test(many_stars_do_not_blow_up),
        cmocka_unit_test(a_pattern_implies_a_slot_only_by_a_whole_first_tag_or_key),
        cmocka_unit_test(every_matching_key_is_in_the_implied_slot),
        cmocka_unit_test(what_servers_may_read_differently_is_not_portable),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
