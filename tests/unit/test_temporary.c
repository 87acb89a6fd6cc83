#include "seeded.h"

#include "cluster/slot.h"
#include "commands/copy/temporary.h"

static void check_name(struct bytes anchor, uint64_t number)
{
    struct buffer names = {0};
    buffer_append(&names, BYTES("{earlier}"));
    size_t start = names.length;
    temporary_name(&names, anchor, number, ~number);
    struct bytes name = bytes_skip(buffer_bytes(&names), start);
    assert_int_equal(name.length, anchor.length + TEMPORARY_SUFFIX_BYTES);
    assert_bytes_equal(((struct bytes){name.data, anchor.length}), anchor);
    assert_int_equal(slot_of_key(name), slot_of_key(anchor));
    buffer_free(&names);
}

static void a_name_lies_in_its_anchors_slot_whatever_the_braces(void **state)
{
    (void)state;
    char anchor[7];
    for (size_t length = 0, count = 1; length <= sizeof anchor; length++, count *= 4) {
        for (size_t digits = 0; digits < count; digits++) {
            for (size_t i = 0; i < length; i++)
                anchor[i] = "{}a"[(digits >> (2 * i)) & 3];
            check_name((struct bytes){anchor, length}, digits);
        }
    }
}

static void any_number_can_be_steered_to_the_slot(void **state)
{
    (void)state;
    for (uint64_t number = 0; number < 200000; number++)
        check_name(BYTES("key"), hash_number(0, number));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_name_lies_in_its_anchors_slot_whatever_the_braces),
        cmocka_unit_test(any_number_can_be_steered_to_the_slot),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
