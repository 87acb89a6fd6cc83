#include "../seeded.h"

#include "respan-scan/report/amount.h"
#include "respan-scan/report/prefixes.h"
#include "respan-scan/report/render.h"

#include <stdlib.h>

#define UUID "3f2b8c1e-abcd-4e6f-9a0b-1c2d3e4f5a6b"

static const struct run_summary whole_run = {.complete = true};

static void assert_prefixes(const char *key, const char *separator, const char *expected)
{
    struct prefixes prefixes;
    prefixes_of_key(bytes_of(key), bytes_of(separator), &prefixes);
    struct buffer joined = {0};
    for (size_t i = 0; i < prefixes.count; i++)
        buffer_printf(&joined, "%s%.*s", i > 0 ? " " : "", (int)prefixes.lengths[i], prefixes.text);
    assert_bytes_equal(buffer_bytes(&joined), bytes_of(expected));
    buffer_free(&joined);
}

static void ids_fold_and_names_do_not(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"", ""},
        {"plain", ""},
        {"42", ""},
        {"::", ": ::"},
        {"session:42", "session:"},
        {"cache:page:about", "cache: cache:page:"},
        {"user:7:cart", "user: user:*: user:*:cart"},
        {"{user:42}:inbox", "{user: {user:*}: {user:*}:inbox"},
        {"job:" UUID ":log:3", "job: job:*: job:*:log:"},
        {"lock_" UUID, "lock_*"},
        {"9e107d9d372bb6826bd81d3542a419d6:", "*:"},
        {"01ARZ3NDEKTSV4RRFFQ69G5FAV:", "*:"},
        {"2026-03-01:10.0.0.1:", "*: *:*:"},
        {"2026-03-01T06:", "*:"},
        {"sess:_q7Zk-PxR2vLm9_TbWc4YhNd-8sJfGa1", "sess:"},
        {"K4pWzQR9_b2XhTn7C-vyL:cart", "*: *:cart"},
        {"cus_Qx7bRkWpZL3mTd:", "cus_*:"},
        {"login:ann.lee+1@example.org:tries", "login: login:*: login:*:tries"},
        {"Job@handle:", "Job@handle:"},
        {"XMLHttpRequestV2.AWS_S3_BUCKET_eu.getUserByIdAndOrg", ""},
        {"page-7.html", "page-*.html"},
        {"1-:", "*-:"},
        {"order10023:", "order*:"},
        {"v2.sha256.cafe.oauth2.getUserProfileV2Cache:", "v2.sha256.cafe.oauth2.getUserProfileV2Cache:"},
        {"\xff\n:\xfe", "\xff\n:"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_prefixes(cases[i][0], ":", cases[i][1]);
}

static void any_text_can_separate(void **state)
{
    (void)state;
    assert_prefixes("a:b/1/c", "/", "a:b/ a:b/*/ a:b/*/c");
    assert_prefixes("a::b:c::d", "::", "a:: a::b:c::");
    assert_prefixes("1.2.3", ".", "*. *.*.");
    assert_prefixes("job-" UUID "-log", "-", "job- job-*- job-*-log");
}

static void add_bytes(struct census *census, struct bytes key, uint64_t size, int64_t ttl_ms)
{
    struct record record = {key, BYTES("string"), ttl_ms, size, 0, slot_of_key(key), BYTES("node:1")};
    census_add(census, &record);
}

/* Adds a key with no TTL. */
__attribute__((format(printf, 3, 4))) static void add(struct census *census, uint64_t size,
                                                      const char *format, ...)
{
    struct buffer key = {0};
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(&key, format, arguments);
    va_end(arguments);
    add_bytes(census, buffer_bytes(&key), size, RECORD_NO_TTL);
    buffer_free(&key);
}

/* A word for each number, which is not folded. */
static struct amount word(unsigned number)
{
    struct amount word = {"w"};
    for (size_t i = 1; number > 0; number /= 26)
        word.text[i++] = (char)('a' + number % 26);
    return word;
}

static const struct group *find(const struct groups *groups, const char *name)
{
    for (size_t i = 0; i < groups->count; i++)
        if (bytes_equal(groups->all[i]->name, bytes_of(name)))
            return groups->all[i];
    return NULL;
}

static bool says(void (*render)(const struct census *, struct buffer *), const struct census *census,
                 const char *part)
{
    struct buffer out = {0};
    render(census, &out);
    bool found = bytes_contain(buffer_bytes(&out), part);
    buffer_free(&out);
    return found;
}

static int new_census(void **state)
{
    *state = census_new(BYTES(":"), BYTES(""));
    return 0;
}

static int free_census(void **state)
{
    census_free(*state);
    return 0;
}

static void the_text_is_a_tree_and_tables(void **state)
{
    struct census *census = *state;
    add(census, 6000, "cache:page:1");
    add(census, 2000, "cache:api:v2:1");
    add_bytes(census, BYTES("{a}:b"), 1500, 60000);
    add_bytes(census, BYTES("lone\n"), 500, 60001);
    census_close(census, &whole_run);
    struct buffer out = {0};
    render_text(census, &out);
    const char *expected = "4 keys, 9.8 KiB, 2 without a TTL\n"
                           "\n"
                           "PREFIX                                  KEYS  NO TTL      SIZE SHARE\n"
                           "cache:                                     2       2   7.8 KiB   80% ########\n"
                           "  cache:page:                              1       1   5.9 KiB   60% ######\n"
                           "  cache:api:v2:                            1       1   2.0 KiB   20% ##\n"
                           "{a}:                                       1       0   1.5 KiB   15% ##\n"
                           "(other keys)                               1       0     500 B  5.0% #\n"
                           "\n"
                           "TYPE                                    KEYS  NO TTL      SIZE SHARE\n"
                           "string                                     4       2   9.8 KiB  100% ##########\n"
                           "\n"
                           "SHARD                                   KEYS  NO TTL      SIZE SHARE\n"
                           "node:1                                     4       2   9.8 KiB  100% ##########\n"
                           "\n"
                           "EXPIRES                                         KEYS      SIZE SHARE\n"
                           "within a minute                                    1   1.5 KiB   15% ##\n"
                           "within an hour                                     1     500 B  5.0% #\n"
                           "never                                              2   7.8 KiB   80% ########\n"
                           "\n"
                           "LARGEST KEY                               TYPE   TTL      SIZE SHARE\n"
                           "cache:page:1                            string  none   5.9 KiB   60% ######\n"
                           "cache:api:v2:1                          string  none   2.0 KiB   20% ##\n"
                           "{a}:b                                   string   60s   1.5 KiB   15% ##\n"
                           "lone\\n                                  string   60s     500 B  5.0% #\n"
                           "\n"
                           "HASH TAG                                 SHARD  KEYS      SIZE SHARE\n"
                           "a                                       node:1     1   1.5 KiB   15% ##\n";
    assert_bytes_equal(buffer_bytes(&out), bytes_of(expected));
    buffer_free(&out);
}

static void the_text_leaves_out_nested_prefixes_that_weigh_nothing(void **state)
{
    struct census *census = *state;
    for (unsigned i = 0; i < 2000; i++)
        add(census, 100, "user:%u", i);
    add(census, 1, "user:light:x");
    add(census, 1, "top:level:x");
    census_close(census, &whole_run);
    assert_true(says(render_text, census, "\ntop:level: ") && says(render_text, census, "Lighter prefixes"));
    assert_true(!says(render_text, census, "user:light: ") && says(render_json, census, "\"user:light:\""));
}

static void a_heavy_name_is_found_after_endless_light_ones(void **state)
{
    struct census *census = *state;
    census->prefixes.limit = census->tags.limit = 500;
    for (unsigned i = 0; i < 20000; i++) {
        add(census, 100, "%s:{%u}:", word(i).text, i);
        if (i % 100 == 0)
            add(census, 1000, "early:%u", i);
        if (i >= 18000)
            add(census, 100, "late:{late}:%u", i);
        assert_true(census->prefixes.count < 500 && census->tags.count < 500);
    }
    census_close(census, &whole_run);
    assert_int_equal(census->total.keys, 22200);
    assert_int_equal(census->total.bytes, 2400000);
    assert_int_equal(find(&census->prefixes, "early:")->figures.bytes, 200000);
    assert_int_equal(find(&census->prefixes, "early:")->most_bytes_missed, 0);
    assert_int_equal(find(&census->prefixes, "late:")->figures.keys, 2000);
    assert_bytes_equal(census->tags.all[0]->name, BYTES("late"));
    assert_true(says(render_text, census, "too many prefixes") &&
                says(render_text, census, "too many hash tags"));
    assert_true(says(render_text, census, "~195 KiB") && says(render_json, census, "\"approximate\":true"));
}

static void the_true_size_of_each_prefix_is_within_its_bounds(void **state)
{
    enum {
        NAMES = 60
    };
    struct census *census = *state;
    census->prefixes.limit = 200;
    uint64_t truth[NAMES][NAMES] = {0};
    uint64_t seed = 1;
    for (unsigned i = 0; i < 20000; i++) {
        unsigned first = (unsigned)random_below(&seed, 1 + random_below(&seed, NAMES));
        unsigned second = (unsigned)random_below(&seed, 1 + random_below(&seed, NAMES));
        uint64_t size = 1 + random_below(&seed, i % 50 == 0 ? 50000 : 100);
        truth[first][second] += size;
        add(census, size, "%s:%s:%u", word(first).text, word(second).text, i);
    }
    census_close(census, &whole_run);
    assert_true(census->prefixes.most_bytes_dropped > 0);
    for (unsigned i = 0; i < NAMES * NAMES; i++) {
        struct buffer name = {0};
        buffer_printf(&name, "%s:%s:%c", word(i / NAMES).text, word(i % NAMES).text, 0);
        const struct group *group = find(&census->prefixes, name.data);
        uint64_t least = group ? group->figures.bytes : 0;
        uint64_t most = group ? least + group->most_bytes_missed : census->prefixes.most_bytes_dropped;
        assert_in_range(truth[i / NAMES][i % NAMES], least, most);
        assert_true(!group || group->parent->figures.bytes >= least);
        buffer_free(&name);
    }
}

static void any_keys_stay_text_within_the_width(void **state)
{
    struct census *census = *state;
    census->prefixes.limit = 100;
    uint64_t seed = 2;
    for (unsigned i = 0; i < 2000; i++) {
        struct buffer key = {0};
        buffer_printf(&key, "%s", i % 2 ? "</script><!--\x1b[2J\t" : "");
        append_awkward_bytes(&seed, &key, random_below(&seed, i % 100 == 0 ? 50000 : 300));
        struct bytes text = buffer_bytes(&key);
        uint64_t size = key.length << 30;
        census_add(census, &(struct record){text, text, INT64_MAX, size, 0, slot_of_key(text), text});
        buffer_free(&key);
    }
    census_close(census, &whole_run);
    assert_true(census->types.count <= census->types.limit + 1);
    assert_int_equal(census->largest.keys[0]->record.key.length, LARGEST_KEY_SIZE);

    struct buffer out = {0};
    render_text(census, &out);
    for (struct bytes rest = buffer_bytes(&out); rest.length > 0;) {
        struct bytes line = bytes_split(&rest, '\n');
        assert_in_range(line.length, 0, 79);
        for (size_t i = 0; i < line.length; i++)
            assert_in_range(line.data[i], ' ', '~');
    }
    buffer_free(&out);
    assert_true(says(render_text, census, "Prefixes are followed for 16 levels and 256 bytes"));
    assert_true(says(render_json, census, "\"truncated\":true"));
    assert_true(says(render_html, census, "\\u003c/script>\\u003c!--") && !says(render_html, census, "<!--"));
}

static void long_tags_that_begin_alike_stay_apart(void **state)
{
    struct census *census = *state;
    add(census, 1, "{%0300d}a", 1);
    add(census, 1, "{%0300d}b", 1);
    add(census, 1, "{%0300d}a", 2);
    add(census, 1, "{}no{tag}");
    census_close(census, &whole_run);
    assert_int_equal(census->tags.count, 2);
    assert_int_equal(census->tags.all[0]->figures.keys, 2);
    assert_true(census->tags.all[0]->name_is_cut);
}

static void the_largest_keys_are_kept_in_order_and_once(void **state)
{
    (void)state;
    struct largest largest = {0};
    for (uint64_t i = 0; i < 2000; i++)
        largest_offer(&largest, &(struct record){.key = BYTES("k"), .size = i * 7 % 1000}, i % 1000);
    assert_int_equal(largest.count, LARGEST_COUNT);
    for (size_t i = 0; i < LARGEST_COUNT; i++)
        assert_int_equal(largest.keys[i]->record.size, 999 - i);
    largest_free(&largest);
}

static void repeats_are_left_out_while_all_keys_are_remembered(void **state)
{
    struct census *census = *state;
    for (unsigned i = 0; i < 1500; i++)
        add(census, 10, "key:%u", i % 1000);
    census_close(census, &(struct run_summary){.complete = true, .may_repeat = true});
    assert_int_equal(census->total.bytes, 10000);
    assert_false(census_may_repeat(census));
    assert_true(says(render_text, census, "Repeats left out: 500."));
}

static void beyond_that_a_sample_tells_how_many_were_counted(void **state)
{
    struct census *census = *state;
    repeats_free(&census->repeats);
    repeats_init(&census->repeats, 4096);
    census->seed = 3;
    for (unsigned i = 0; i < 40000; i++)
        add(census, 10, "key:%u", i);
    census_close(census, &whole_run);
    assert_int_equal(census->total.keys, 40000);
    assert_true(says(render_json, census, "\"may_repeat\":false"));
    census->run.may_repeat = true;
    assert_true(says(render_json, census, "\"may_repeat\":true") && says(render_text, census, "may repeat"));

    for (unsigned i = 0; i < 40000; i++)
        add(census, 10, "key:%u", i);
    census_close(census, &whole_run);
    assert_int_equal(census->repeats.caught,
                     census->repeats.hash_count); /* halving lost none of the sample */
    uint64_t excess = census->total.keys - 40000;
    assert_in_range(census->repeats.estimated_missed, excess * 9 / 10, excess * 11 / 10);
    assert_true(says(render_json, census, "\"may_repeat\":true") && says(render_json, census, "too high by"));

    census->total.keys = 1500000;
    census->repeats.estimated_missed = 1;
    assert_true(says(render_json, census, "too high by about 1 of 1,500,000 keys."));
}

static void amounts_read_well_at_their_edges(void **state)
{
    (void)state;
    assert_string_equal(amount_count(999).text, "999");
    assert_string_equal(amount_count(UINT64_MAX).text, "18,446,744,073,709,551,615");
    assert_string_equal(amount_bytes(999).text, "999 B");
    assert_string_equal(amount_bytes(1000).text, "1.0 KiB");
    assert_string_equal(amount_bytes(102399).text, "100 KiB");
    assert_string_equal(amount_bytes(UINT64_MAX).text, "16.0 EiB");
    assert_string_equal(amount_ttl(0).text, "0s");
    assert_string_equal(amount_ttl(7199000).text, "119m");
    assert_string_equal(amount_ttl(RECORD_NO_TTL).text, "none");
}

#define census_test(function) cmocka_unit_test_setup_teardown(function, new_census, free_census)

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(ids_fold_and_names_do_not),
        cmocka_unit_test(any_text_can_separate),
        census_test(the_text_is_a_tree_and_tables),
        census_test(the_text_leaves_out_nested_prefixes_that_weigh_nothing),
        census_test(a_heavy_name_is_found_after_endless_light_ones),
        census_test(the_true_size_of_each_prefix_is_within_its_bounds),
        census_test(any_keys_stay_text_within_the_width),
        census_test(long_tags_that_begin_alike_stay_apart),
        cmocka_unit_test(the_largest_keys_are_kept_in_order_and_once),
        census_test(repeats_are_left_out_while_all_keys_are_remembered),
        census_test(beyond_that_a_sample_tells_how_many_were_counted),
        cmocka_unit_test(amounts_read_well_at_their_edges),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
