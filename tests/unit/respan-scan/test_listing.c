#include "../seeded.h"

#include "base/clock.h"
#include "paging/cursor.h"
#include "respan-scan/json.h"
#include "respan-scan/rate.h"
#include "respan-scan/row.h"
#include "respan-scan/unique.h"

static void assert_cell(enum format format, enum record_field column, struct record record,
                        const char *expected)
{
    struct flags flags = {.format = format, .columns = {column}, .column_count = 1};
    struct buffer row = {0};
    row_write(&row, &flags, &record);
    assert_bytes_equal(buffer_bytes(&row), bytes_of(expected));
    buffer_free(&row);
}

static void a_key_stays_text_in_a_spreadsheet(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"user:1", "user:1"},
        {"=A1", "'=A1"},
        {"+a", "'+a"},
        {"-a", "'-a"},
        {"@a", "'@a"},
        {"'a", "''a"},
        {" =a", "\"' =a\""},
        {"\t=a", "\"'\t\\x3da\""},
        {"\r=a", "\\x0d=a"},
        {"a;=b", "\"a;\\x3db\""},
        {"a\n\" @b", "\"a\n\"\" \\x40b\""},
        {"a;b=c -d", "\"a;b=c -d\""},
        {"007", "'007"},
        {"1e5", "'1e5"},
        {"2024-1-2", "'2024-1-2"},
        {"True", "'True"},
        {"7up", "7up"},
        {"", "\"\""},
        {"a\"b", "\"a\"\"b\""},
        {"\\\xff", "\\\\\\xff"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_cell(FORMAT_CSV, RECORD_KEY, (struct record){.key = bytes_of(cases[i][0])}, cases[i][1]);
}

static void a_ttl_is_in_seconds_or_null(void **state)
{
    (void)state;
    assert_cell(FORMAT_TEXT, RECORD_TTL, (struct record){.ttl_ms = 499}, "0");
    assert_cell(FORMAT_TEXT, RECORD_TTL, (struct record){.ttl_ms = 1500}, "2");
    assert_cell(FORMAT_TEXT, RECORD_TTL, (struct record){.ttl_ms = INT64_MAX}, "9223372036854776");
    assert_cell(FORMAT_JSON, RECORD_TTL, (struct record){.ttl_ms = RECORD_NO_TTL}, "{\"ttl\":null}");
    assert_cell(FORMAT_CSV, RECORD_TTL, (struct record){.ttl_ms = RECORD_NO_TTL}, "\"\"");
}

static void only_well_formed_utf8_is_text_in_json(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"\xc3\xa9\xf4\x8f\xbf\xbf", "\"\xc3\xa9\xf4\x8f\xbf\xbf\""},
        {"\xc0\x80", "\"\\udcc0\\udc80\""},                       /* too long a form */
        {"\xed\xa0\x80", "\"\\udced\\udca0\\udc80\""},            /* a surrogate */
        {"\xf4\x90\x80\x80", "\"\\udcf4\\udc90\\udc80\\udc80\""}, /* above U+10FFFF */
        {"\xe2\x82", "\"\\udce2\\udc82\""},                       /* cut short */
        {"\"\\\n\x7f\xc2\x9b", "\"\\\"\\\\\\n\\u007f\\u009b\""},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct buffer text = {0};
        json_string(&text, bytes_of(cases[i][0]));
        assert_bytes_equal(buffer_bytes(&text), bytes_of(cases[i][1]));
        buffer_free(&text);
    }
}

static void a_pause_is_not_saved_up_for_a_burst(void **state)
{
    (void)state;
    struct rate rate = {1000, 0};
    assert_int_equal(rate_step(&rate, 1, 1000), 20);
    assert_int_equal(rate_book(&rate, 20, 0), 20 * US_PER_MS);
    assert_int_equal(rate_book(&rate, 20, 5), 40 * US_PER_MS);
    assert_int_equal(rate_book(&rate, 20, 60 * US_PER_S), 60 * US_PER_S);
    assert_int_equal(rate_book(&rate, 20, 60 * US_PER_S), 60 * US_PER_S + 20 * US_PER_MS);
}

static void all_threads_together_hold_a_tenth_of_a_second(void **state)
{
    (void)state;
    for (uint64_t keys = 1; keys < 1000000; keys = keys * 3 + 1) {
        for (size_t wanted = 1; wanted <= 256; wanted++) {
            struct rate rate = {keys, 0};
            size_t threads = rate_threads(&rate, wanted);
            assert_in_range(threads * rate_step(&rate, threads, 1000), 1, MAX_OF(keys / 10, 1));
        }
    }
    assert_int_equal(rate_threads(&(struct rate){0, 0}, 256), 256);
    assert_int_equal(rate_threads(&(struct rate){5000, 0}, 256), 256);
}

static void unique_passes_each_key_once_until_it_is_full(void **state)
{
    (void)state;
    struct unique *unique = unique_create(1 << 20);
    uint32_t number = 0;
    for (;; number++) {
        uint32_t earlier = number / 2;
        struct record records[] = {{.key = {(const char *)&number, sizeof number}},
                                   {.key = {(const char *)&earlier, sizeof earlier}}};
        size_t count = COUNT_OF(records);
        if (!unique_filter(unique, records, &count))
            break;
        assert_int_equal(count, 1);
        assert_ptr_equal(records[0].key.data, &number);
    }
    assert_in_range(number, (1 << 20) / 28, (1 << 20) / 16);
    unique_destroy(unique);
}

static void add_slots_of(const uint64_t *parts, size_t count, struct slot_set *slots)
{
    for (size_t i = 0; i < count; i++) {
        unsigned first = 0;
        unsigned end = 0;
        assert_true(part_slots(parts[i], &first, &end));
        assert_true(cursor_decode(part_cursor(parts[i]), &(struct cursor){0}));
        for (; first < end; first++) {
            assert_false(slot_set_has(slots, first));
            slot_set_add(slots, first);
        }
    }
}

static void parts_cover_just_their_slots_or_if_too_many_a_few_more(void **state)
{
    (void)state;
    for (uint64_t seed = 0, round = 0; round < 200; round++) {
        bool is_scattered = round % 10 == 0;
        struct slot_set wanted = {0};
        for (size_t ranges = is_scattered ? 2000 : 1 + round % 8; ranges > 0; ranges--) {
            size_t slot = random_below(&seed, SLOT_COUNT);
            for (size_t left = is_scattered ? 1 : random_below(&seed, 5000); left > 0 && slot < SLOT_COUNT;
                 left--)
                slot_set_add(&wanted, (unsigned)slot++);
        }
        uint64_t parts[MAX_PARTS];
        struct slot_set covered = {0};
        size_t count = part_cover(&wanted, parts);
        assert_in_range(count, 0, MAX_PARTS);
        add_slots_of(parts, count, &covered);
        assert_true(is_scattered || slot_set_count(&covered) == slot_set_count(&wanted));
        slot_set_subtract(&wanted, &covered);
        assert_true(slot_set_is_empty(&wanted));
    }
}

static void a_part_ends_at_its_own_slot(void **state)
{
    (void)state;
    struct slot_set slots = {0};
    slot_set_add(&slots, 70);
    slot_set_add(&slots, 71);
    uint64_t parts[MAX_PARTS];
    assert_int_equal(part_cover(&slots, parts), 1);
    assert_int_equal(part_end(part_from_slot(parts[0], 71)), 72);
    assert_int_equal(part_from_slot(parts[0], 72), 0);

    struct cursor cursor;
    assert_true(cursor_decode(part_cursor(parts[0]), &cursor));
    cursor.field[FIELD_SLOT] = 71;
    assert_int_equal(part_end(part_after_page(parts[0], cursor_encode(&cursor))), 72);
    cursor.field[FIELD_SLOT] = 72;
    assert_int_equal(part_after_page(parts[0], cursor_encode(&cursor)), 0);
    assert_int_equal(part_cursor(UINT64_MAX), UINT64_MAX);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_key_stays_text_in_a_spreadsheet),
        cmocka_unit_test(a_ttl_is_in_seconds_or_null),
        cmocka_unit_test(only_well_formed_utf8_is_text_in_json),
        cmocka_unit_test(a_pause_is_not_saved_up_for_a_burst),
        cmocka_unit_test(all_threads_together_hold_a_tenth_of_a_second),
        cmocka_unit_test(unique_passes_each_key_once_until_it_is_full),
        cmocka_unit_test(parts_cover_just_their_slots_or_if_too_many_a_few_more),
        cmocka_unit_test(a_part_ends_at_its_own_slot),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
