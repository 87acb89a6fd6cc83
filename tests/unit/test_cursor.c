#include "base/bytes.h"
#include "cluster/slot.h"
#include "paging/cursor.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

/* Applications save cursors. A change that breaks one of these needs a new version. */
static const struct {
    uint64_t value;
    struct cursor cursor;
} golden[] = {
    {0, {CURSOR_START, {0}}},
    {1501223087636689, {CURSOR_NODE, {[FIELD_SLOT] = 5461, [FIELD_GUARD] = 0xabcde, [FIELD_POSITION] = 209}}},
    {2627122994528865,
     {CURSOR_NODE_TICKETED,
      {[FIELD_SLOT] = 5461, [FIELD_GUARD] = 0xabcde, [FIELD_TICKET] = 777, [FIELD_POSITION] = 33}}},
    {4442554130895412,
     {CURSOR_REPAIR, {[FIELD_SLOT] = 15495, [FIELD_GUARD] = 0xabcde, [FIELD_PLAN] = 0x1234}}},
    {3377699720527872, {CURSOR_REPAIR, {0}}},
    {5568412806112040,
     {CURSOR_REPAIR_INSIDE,
      {[FIELD_SLOT] = 15495, [FIELD_GUARD] = 0x12345, [FIELD_RESTARTS] = 1, [FIELD_POSITION] = 9000}}},
    {5709563631049539,
     {CURSOR_NARROW, {[FIELD_GUARD] = 0x12345, [FIELD_RESTARTS] = 2, [FIELD_POSITION] = 858947}}},
    {7054466603810816, {CURSOR_SPLIT, {[FIELD_PART_BITS] = 2, [FIELD_SLOT] = 2048}}},
    {7881299347898367,
     {CURSOR_SPLIT,
      {[FIELD_PART_BITS] = 7,
       [FIELD_SLOT] = 16383,
       [FIELD_GUARD] = 0x3ffff,
       [FIELD_RESTARTS] = 3,
       [FIELD_POSITION] = 8191}}},
    {8976676506526504,
     {CURSOR_NODE_REPAIR,
      {[FIELD_SLOT] = 15495, [FIELD_GUARD] = 0xabcde, [FIELD_WHOLE] = 1, [FIELD_SWEPT] = 9000}}},
    {8413732203372448,
     {CURSOR_NODE_REPAIR_INSIDE,
      {[FIELD_SLOT] = 15495, [FIELD_GUARD] = 0x1abcde, [FIELD_RESTARTS] = 1, [FIELD_POSITION] = 4000}}},
};

static void golden_cursors_keep_their_meaning(void **state)
{
    (void)state;
    for (size_t i = 0; i < COUNT_OF(golden); i++) {
        struct cursor decoded;
        assert_true(cursor_decode(golden[i].value, &decoded));
        assert_memory_equal(&decoded, &golden[i].cursor, sizeof decoded);
        assert_int_equal(cursor_encode(&golden[i].cursor), golden[i].value);
    }
}

static void random_cursors_survive_the_round_trip(void **state)
{
    (void)state;
    for (uint64_t seed = 0; seed < 100000; seed++) {
        struct cursor cursor = {.kind = 1 + seed % (CURSOR_KINDS - 1)};
        for (enum cursor_field field = 0; field < CURSOR_FIELDS; field++)
            if (cursor_width(cursor.kind, field) > 0)
                cursor.field[field] =
                    cursor_fold(cursor.kind, field, hash_number(seed, field + UINT64_C(0x100000)));
        cursor.field[FIELD_SWEPT] %= CURSOR_ALL_SWEPT + 1;
        struct cursor decoded;
        uint64_t value = cursor_encode(&cursor);
        assert_in_range(value, 1, (UINT64_C(1) << 53) - 1);
        assert_true(cursor_decode(value, &decoded));
        assert_memory_equal(&decoded, &cursor, sizeof cursor);
    }
}

static void any_number_is_refused_or_encodes_back_to_itself(void **state)
{
    (void)state;
    unsigned accepted = 0;
    for (uint64_t seed = 0; seed < 100000; seed++) {
        struct cursor cursor;
        uint64_t value = hash_number(seed, 0) >> (9 + seed % 4);
        if (cursor_decode(value, &cursor)) {
            assert_int_equal(cursor_encode(&cursor), value);
            accepted++;
        }
    }
    assert_in_range(accepted, 10000, 90000);
}

static void a_nodes_own_cursor_and_later_versions_are_refused(void **state)
{
    (void)state;
    static const uint64_t values[] = {1,
                                      858947,
                                      UINT64_C(1) << 32,
                                      UINT64_C(1) << 50,
                                      UINT64_C(7) << 50 | UINT64_C(1) << 40,
                                      UINT64_C(1) << 53,
                                      UINT64_MAX};
    struct cursor cursor;
    for (size_t i = 0; i < COUNT_OF(values); i++)
        assert_false(cursor_decode(values[i], &cursor));
}

static void a_wide_position_loses_its_high_bits_and_harms_no_other_field(void **state)
{
    (void)state;
    struct cursor cursor = {CURSOR_NODE, {[FIELD_SLOT] = 5, [FIELD_GUARD] = 6, [FIELD_POSITION] = 0xf1234}};
    assert_true(cursor_decode(cursor_encode(&cursor), &cursor));
    assert_int_equal(cursor.field[FIELD_POSITION], 0x1234);
    assert_int_equal(cursor.field[FIELD_GUARD], 6);
}

static void the_parts_of_a_split_tile_the_slots(void **state)
{
    (void)state;
    for (unsigned bits = 1; bits <= CURSOR_MAX_PART_BITS; bits++) {
        unsigned next_slot = 0;
        for (unsigned part = 0; part < 1U << bits; part++) {
            struct cursor cursor;
            assert_true(cursor_decode(cursor_of_part(bits, part), &cursor));
            assert_int_equal(cursor.kind, CURSOR_SPLIT);
            assert_int_equal(cursor.field[FIELD_SLOT], next_slot);
            next_slot += cursor_part_size(&cursor);
        }
        assert_int_equal(next_slot, SLOT_COUNT);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(golden_cursors_keep_their_meaning),
        cmocka_unit_test(random_cursors_survive_the_round_trip),
        cmocka_unit_test(any_number_is_refused_or_encodes_back_to_itself),
        cmocka_unit_test(a_nodes_own_cursor_and_later_versions_are_refused),
        cmocka_unit_test(a_wide_position_loses_its_high_bits_and_harms_no_other_field),
        cmocka_unit_test(the_parts_of_a_split_tile_the_slots),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
