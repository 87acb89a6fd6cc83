#include "seeded.h"

#include "base/memory.h"
#include "resp/reply.h"
#include "resp/value.h"
#include "resp/write.h"

static void append_value(uint64_t *seed, struct buffer *out, int depth)
{
    static const char *const scalars[] = {
        "+OK\r\n", "+\r\n",   "-ERR $3\r\n", ":-12\r\n", "_\r\n",
        "$-1\r\n", "*-1\r\n", ",1.5\r\n",    "#t\r\n",   "(12345678901234567890123\r\n"};
    size_t kind = random_below(seed, depth > 0 ? 4 : 2);
    size_t size = random_below(seed, kind == 1 ? 14 : 4);
    if (kind == 0) {
        buffer_append(out, bytes_of(scalars[random_below(seed, COUNT_OF(scalars))]));
    } else if (kind == 1) {
        resp_header(out, "$=!"[random_below(seed, 3)], (int64_t)size);
        append_awkward_bytes(seed, out, size);
        buffer_append(out, BYTES("\r\n"));
    } else {
        char type = "*~>%|"[random_below(seed, 5)];
        resp_header(out, type, (int64_t)size);
        for (size_t left = type == '%' ? 2 * size : type == '|' ? 2 * size + 1 : size; left > 0; left--)
            append_value(seed, out, depth - 1);
    }
}

static enum frame_status frame_prefix(struct reply_framer *framer, const struct buffer *wire, size_t prefix,
                                      size_t *length)
{
    char *copy = memory_resize(NULL, prefix);
    memcpy(copy, wire->data, prefix);
    enum frame_status status = reply_frame(framer, (struct bytes){copy, prefix}, 3, length);
    free(copy);
    return status;
}

static void random_replies_are_framed_at_every_split(void **state)
{
    (void)state;
    uint64_t seed = 2;
    struct reply_framer framer = {0};
    for (int round = 0; round < 1000; round++) {
        struct buffer wire = {0};
        append_value(&seed, &wire, 3);
        size_t whole = wire.length;
        size_t length = 0;
        append_value(&seed, &wire, 1);
        for (size_t split = 0; split < whole; split++) {
            assert_int_equal(frame_prefix(&framer, &wire, split, &length), FRAME_PARTIAL);
            assert_true(framer.wanted <= whole);
            assert_int_equal(frame_prefix(&framer, &wire, wire.length, &length), FRAME_WHOLE);
            assert_int_equal(length, whole);
        }
        for (size_t prefix = 0; prefix <= whole; prefix++)
            assert_int_equal(frame_prefix(&framer, &wire, prefix, &length),
                             prefix < whole ? FRAME_PARTIAL : FRAME_WHOLE);
        assert_int_equal(resp_read(buffer_bytes(&wire)).whole.length, whole);
        buffer_free(&wire);
    }
}

static void malformed_or_too_deep_replies_are_refused(void **state)
{
    (void)state;
    static const char *const cases[] = {"garbage", "+OK\n",           "$x\r\n",
                                        "$-2\r\n", "$1\r\nabc",       "*-2\r\n",
                                        "%-1\r\n", "*4294967296\r\n", "*1\r\n*1\r\n*1\r\n*1\r\n"};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct reply_framer framer = {0};
        size_t length = 0;
        assert_int_equal(reply_frame(&framer, bytes_of(cases[i]), 3, &length), FRAME_INVALID);
    }
}

static void values_are_read_in_place(void **state)
{
    (void)state;
    struct resp_value map = resp_read(
        BYTES("%3\r\n+list\r\n*2\r\n:-7\r\n$-1\r\n$4\r\nText\r\n=6\r\ntxt:hi\r\n+none\r\n_\r\n+next\r\n"));
    assert_int_equal(map.number, 6);
    assert_int_equal(resp_element(resp_field(map, "list"), 0).number, -7);
    assert_int_equal(resp_element(resp_field(map, "list"), 1).type, '_');
    assert_int_equal(resp_element(resp_field(map, "list"), 2).type, 0);
    assert_bytes_equal(resp_field(map, "text").text, BYTES("hi"));
    assert_int_equal(resp_field(map, "next").type, 0);
    assert_int_equal(resp_read(BYTES("*2\r\n:1\r\n")).type, 0);
    assert_bytes_equal(resp_info_field(BYTES("# A\r\nrun:1\r\nrun_id:a:b\r\n"), "run_id"), BYTES("a:b"));
}

static void what_is_written_cannot_forge_a_reply(void **state)
{
    (void)state;
    struct buffer out = {0};
    resp_error(&out, "ERR %s", "a\r\n+OK");
    resp_integer(&out, INT64_MIN);
    resp_command_text(&out, "MSET  x");
    assert_bytes_equal(
        buffer_bytes(&out),
        BYTES("-ERR a  +OK\r\n:-9223372036854775808\r\n*3\r\n$4\r\nMSET\r\n$0\r\n\r\n$1\r\nx\r\n"));
    buffer_free(&out);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(random_replies_are_framed_at_every_split),
        cmocka_unit_test(malformed_or_too_deep_replies_are_refused),
        cmocka_unit_test(values_are_read_in_place),
        cmocka_unit_test(what_is_written_cannot_forge_a_reply),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
