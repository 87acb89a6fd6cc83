/* The request framer decides alike however the bytes arrive, and forwards only what a node reads alike. */
#include "resp/request.h"
#include "fuzz.h"
#include "resp/value.h"

static const struct request_limits limits = {.arguments = 40, .bulk_length = 300, .inline_length = 200};

static enum frame_status frame_bytewise(struct bytes input, size_t *consumed)
{
    struct request_framer framer = {0};
    struct words words = {0};
    enum frame_status status = FRAME_PARTIAL;
    for (size_t length = 1; length <= input.length && status == FRAME_PARTIAL; length++) {
        char *part = copy_of(input, length);
        status = request_frame(&framer, (struct bytes){part, length}, &limits, &words);
        free(part);
    }
    *consumed = words.consumed;
    words_free(&words);
    return status;
}

static void check_wire(const struct words *words)
{
    struct words again = {0};
    words_parse(&again, words->wire);
    struct resp_value array = resp_read(words->wire);
    assert(array.type == '*' && array.whole.length == words->wire.length);
    assert((size_t)array.number == words->count && again.count == words->count);
    for (size_t i = 0; i < words->count; i++) {
        struct resp_value word = resp_next(&array.text);
        assert(word.type == '$' && bytes_equal(word.text, words->items[i]));
        assert(bytes_equal(again.items[i], words->items[i]));
    }
    words_free(&again);
}

static void check(struct bytes input)
{
    struct request_framer framer = {0};
    struct words words = {0};
    while (input.length > 0) {
        size_t consumed;
        enum frame_status status = request_frame(&framer, input, &limits, &words);
        assert(status == frame_bytewise(input, &consumed));
        if (status == FRAME_INVALID)
            assert(words.error[0]);
        if (status != FRAME_WHOLE)
            break;
        assert(words.consumed == consumed && consumed > 0 && consumed <= input.length);
        if (words.count > 0)
            check_wire(&words);
        input = bytes_skip(input, consumed);
    }
    words_free(&words);
}
