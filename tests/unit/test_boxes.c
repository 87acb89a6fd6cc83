#include "seeded.h"

#include "base/inbox.h"
#include "base/outbox.h"

static char byte_at(size_t position)
{
    return (char)(position * 7 + position / 251);
}

static size_t any_size(uint64_t *seed)
{
    return 1 + random_below(seed, (size_t)8 << random_below(seed, 17));
}

static void receive(struct inbox *inbox, size_t most, size_t *received)
{
    size_t room = 0;
    char *into = inbox_reserve(inbox, &room);
    assert_true(room > 0);
    for (size_t i = 0; i < MIN_OF(room, most); i++, inbox->end++)
        into[i] = byte_at((*received)++);
}

static void send_some(struct outbox *outbox, size_t most, size_t *sent)
{
    struct iovec vectors[3];
    size_t count = outbox_gather(outbox, vectors, COUNT_OF(vectors));
    size_t taken = 0;
    for (size_t i = 0; i < count; i++)
        for (size_t j = 0; j < vectors[i].iov_len && taken < most; j++, taken++)
            if (((char *)vectors[i].iov_base)[j] != byte_at((*sent)++))
                fail_msg("byte %zu has changed", *sent - 1);
    outbox_consume(outbox, taken);
}

static void bytes_pass_from_inbox_to_outbox_unchanged_and_no_memory_stays(void **state)
{
    (void)state;
    uint64_t seed = 3;
    struct inbox inbox = {0};
    struct outbox outbox = {0};
    size_t received = 0;
    size_t sent = 0;
    for (int round = 0; round < 600; round++) {
        size_t frame = round % 200 == 0 ? 9 << 20 : any_size(&seed);
        while (inbox_length(&inbox) < frame) {
            inbox.wanted = round % 2 ? 0 : frame;
            receive(&inbox, any_size(&seed), &received);
            inbox_settle(&inbox);
        }
        struct slice lent = inbox_peek(&inbox);
        lent.bytes.length = frame;
        outbox_append(&outbox, lent);
        inbox_consume(&inbox, frame);
        send_some(&outbox, any_size(&seed), &sent);
    }
    while (outbox.length > 0)
        send_some(&outbox, SIZE_MAX, &sent);
    assert_int_equal(sent + inbox_length(&inbox), received);
    inbox_consume(&inbox, inbox_length(&inbox));
    inbox_settle(&inbox);
    assert_int_equal(pool_used(), 0);
    pool_trim();
}

static void an_announced_length_reserves_nothing(void **state)
{
    (void)state;
    struct inbox inbox = {0};
    size_t received = 0;
    for (int i = 0; i < 3; i++) {
        inbox.wanted = 500 << 20;
        receive(&inbox, 10, &received);
        inbox_settle(&inbox);
    }
    assert_true(pool_used() <= 64);
    inbox_free(&inbox);
    pool_trim();
}

static void a_large_slice_is_shared_and_a_small_one_pins_nothing(void **state)
{
    (void)state;
    struct block *block = block_new(100 << 10);
    memset(block->data, 'x', block->capacity);
    struct slice large = slice_keep((struct slice){{block->data, 20 << 10}, block});
    struct slice small = slice_keep((struct slice){{block->data, 100}, block});
    assert_ptr_equal(large.bytes.data, block->data);
    assert_ptr_not_equal(small.block, block);
    block_release(block);
    slice_release(&large);
    assert_true(pool_used() <= 128);
    slice_release(&small);
    pool_trim();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(bytes_pass_from_inbox_to_outbox_unchanged_and_no_memory_stays),
        cmocka_unit_test(an_announced_length_reserves_nothing),
        cmocka_unit_test(a_large_slice_is_shared_and_a_small_one_pins_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
