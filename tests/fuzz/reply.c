/* The reply framer decides alike however the bytes arrive, and the value reader agrees with it. */
#include "resp/reply.h"
#include "fuzz.h"
#include "resp/value.h"

enum {
    NESTING = 16
};

static enum frame_status frame_bytewise(struct bytes input, size_t *whole)
{
    struct reply_framer framer = {0};
    enum frame_status status = FRAME_PARTIAL;
    for (size_t length = 1; length <= input.length && status == FRAME_PARTIAL; length++) {
        char *part = copy_of(input, length);
        status = reply_frame(&framer, (struct bytes){part, length}, NESTING, whole);
        free(part);
    }
    return status;
}

/* An aggregate's elements fill it exactly. Only an integer can be well framed, and yet unreadable. */
static void check_next(struct bytes *rest)
{
    char type = rest->data[0];
    struct resp_value value = resp_next(rest);
    assert(value.type != 0 || type == ':');
    if (!resp_is_aggregate(value.type))
        return;
    int64_t count = 0;
    for (; value.text.length > 0; count++)
        check_next(&value.text);
    assert(count == value.number ||
           (count < value.number && memchr(value.whole.data, ':', value.whole.length)));
}

static void check(struct bytes input)
{
    /* The reader is safe on what the framer would refuse, too. */
    assert(resp_field(resp_read(input), "name").whole.length <= input.length);
    assert(resp_element(resp_read(input), 2).whole.length <= input.length);
    assert(resp_info_field(input, "run_id").length <= input.length);

    struct reply_framer framer = {0};
    while (input.length > 0) {
        size_t length = 0, length_bytewise = 0;
        enum frame_status status = reply_frame(&framer, input, NESTING, &length);
        assert(status == frame_bytewise(input, &length_bytewise));
        if (status != FRAME_WHOLE)
            break;
        assert(length == length_bytewise && length > 0 && length <= input.length);
        assert(resp_read(input).whole.length == length || input.data[0] == ':');
        check_next(&(struct bytes){input.data, length});
        input = bytes_skip(input, length);
    }
}
