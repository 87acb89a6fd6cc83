#include "seeded.h"

#include "base/memory.h"
#include "resp/request.h"
#include "resp/write.h"

static const struct request_limits limits = {.arguments = 8, .bulk_length = 40, .inline_length = 64};

/* Each piece lies in an allocation of its own size, so that reading past it is an error under ASan. */
static enum frame_status frame_prefix(struct request_framer *framer, struct bytes wire, size_t length)
{
    struct words words = {0};
    char *copy = memory_resize(NULL, length);
    memcpy(copy, wire.data, length);
    enum frame_status status = request_frame(framer, (struct bytes){copy, length}, &limits, &words);
    free(copy);
    words_free(&words);
    return status;
}

static void assert_framed(struct request_framer *framer, struct bytes wire, size_t length,
                          const struct bytes *expected, size_t count)
{
    struct words words = {0};
    struct buffer canonical = {0};
    assert_int_equal(request_frame(framer, wire, &limits, &words), FRAME_WHOLE);
    assert_int_equal(words.consumed, length);
    assert_int_equal(words.count, count);
    for (size_t i = 0; i < count; i++)
        assert_bytes_equal(words.items[i], expected[i]);
    resp_command(&canonical, expected, count);
    assert_bytes_equal(words.wire, buffer_bytes(&canonical));
    buffer_free(&canonical);
    words_free(&words);
}

static void assert_framed_at_every_split(struct bytes command, const struct bytes *expected, size_t count)
{
    struct buffer wire = {0};
    buffer_append(&wire, command);
    buffer_append(&wire, BYTES("*1\r\n$4\r\nPI"));
    struct request_framer bytewise = {0};
    for (size_t split = 0; split < command.length; split++) {
        struct request_framer framer = {0};
        assert_int_equal(frame_prefix(&framer, command, split), FRAME_PARTIAL);
        assert_true(framer.wanted <= command.length);
        assert_framed(&framer, buffer_bytes(&wire), command.length, expected, count);
        assert_int_equal(frame_prefix(&bytewise, command, split), FRAME_PARTIAL);
    }
    assert_framed(&bytewise, buffer_bytes(&wire), command.length, expected, count);
    buffer_free(&wire);
}

static void random_commands_are_framed_at_every_split(void **state)
{
    (void)state;
    uint64_t seed = 1;
    for (int round = 0; round < 500; round++) {
        struct buffer texts[8] = {0};
        struct bytes words[8];
        size_t count = random_below(&seed, 9);
        for (size_t i = 0; i < count; i++) {
            append_awkward_bytes(&seed, &texts[i], random_below(&seed, 41));
            words[i] = buffer_bytes(&texts[i]);
        }
        struct buffer wire = {0};
        resp_command(&wire, words, count);
        assert_framed_at_every_split(buffer_bytes(&wire), words, count);
        buffer_free(&wire);
        for (size_t i = 0; i < count; i++)
            buffer_free(&texts[i]);
    }
}

static void inline_commands_are_unquoted_at_every_split(void **state)
{
    (void)state;
    const struct {
        const char *line;
        size_t count;
        struct bytes words[3];
    } cases[] = {
        {"PING\n", 1, {BYTES("PING")}},
        {"  GET \t a  \r\n", 2, {BYTES("GET"), BYTES("a")}},
        {"\r\n", 0, {BYTES("")}},
        {"SET \"a b\" ''\r\n", 3, {BYTES("SET"), BYTES("a b"), BYTES("")}},
        {"\"\\x00\\xfF\\n\\\"\\q\\xZ\"\r\n", 1, {BYTES("\0\xff\n\"qxZ")}},
        {"'it\\'s \\n'\r\n", 1, {BYTES("it's \\n")}},
        {"a\"b c\" d\\n\r\n", 2, {BYTES("ab c"), BYTES("d\\n")}},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_framed_at_every_split(bytes_of(cases[i].line), cases[i].words, cases[i].count);
}

static void malformed_commands_are_refused_with_their_cause(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"*x\r\n", "invalid multibulk length"},
        {"*\r\n", "invalid multibulk length"},
        {"*01\r\n", "invalid multibulk length"},
        {"*+1\r\n", "invalid multibulk length"},
        {"*1\n", "invalid multibulk length"},
        {"*9\r\n", "invalid multibulk length"},
        {"*1111111111111111111", "invalid multibulk length"},
        {"*1\r\n$-1\r\n", "invalid bulk length"},
        {"*1\r\n$-0\r\n", "invalid bulk length"},
        {"*1\r\n$41\r\n", "invalid bulk length"},
        {"*1\r\n:1\r\n", "expected '$', got ':'"},
        {"*1\r\n$1\r\nabc", "bulk string is longer than its stated length"},
        {"GET \"a\r\n", "unbalanced quotes in request"},
        {"GET 'a'b\r\n", "unbalanced quotes in request"},
        {"a b c d e f g h i\r\n", "invalid multibulk length"},
        {"12345678901234567890123456789012345678901234567890123456789012345", "too big inline request"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct request_framer framer = {0};
        struct words words = {0};
        assert_int_equal(request_frame(&framer, bytes_of(cases[i][0]), &limits, &words), FRAME_INVALID);
        assert_string_equal(words.error, cases[i][1]);
        words_free(&words);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(random_commands_are_framed_at_every_split),
        cmocka_unit_test(inline_commands_are_unquoted_at_every_split),
        cmocka_unit_test(malformed_commands_are_refused_with_their_cause),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
