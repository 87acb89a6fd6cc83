#include "session/cross_slot.h"

#include "resp/write.h"

enum {
    QUOTED_KEY_BYTES = 64
};

/* How much of both keys to leave out, so that their first difference is quoted. */
static size_t bytes_to_skip(const struct bytes *keys)
{
    size_t common = 0;
    while (common < MIN_OF(keys[0].length, keys[1].length) && keys[0].data[common] == keys[1].data[common])
        common++;
    return common < QUOTED_KEY_BYTES ? 0 : common - QUOTED_KEY_BYTES / 2;
}

/* Only printable ASCII, since clients decode an error as text. */
static void quote_key(struct buffer *text, struct bytes key, size_t skipped)
{
    key = bytes_skip(key, skipped);
    buffer_append(text, skipped > 0 ? BYTES("...'") : BYTES("'"));
    for (size_t i = 0; i < MIN_OF(key.length, QUOTED_KEY_BYTES); i++) {
        unsigned char byte = (unsigned char)key.data[i];
        bool is_plain = byte >= ' ' && byte <= '~' && byte != '\'' && byte != '\\';
        buffer_printf(text, is_plain ? "%c" : "\\x%02x", byte);
    }
    buffer_append(text, key.length > QUOTED_KEY_BYTES ? BYTES("'...") : BYTES("'"));
}

void cross_slot_error(struct worker_state *worker, const struct bytes *keys, const char *setting,
                      struct buffer *out)
{
    worker->counters.cross_slot_refusals++;
    buffer_append(out, BYTES("-CROSSSLOT Keys in request don't hash to the same slot"));
    if (keys) {
        size_t skipped = bytes_to_skip(keys);
        buffer_append(out, BYTES(": "));
        quote_key(out, keys[0], skipped);
        buffer_append(out, BYTES(" and "));
        quote_key(out, keys[1], skipped);
        buffer_append(out, BYTES("; give them the same hash tag, as in {user1}:a and {user1}:b"));
    } else {
        buffer_append(out, BYTES(", or a command spans the cluster; send that by itself"));
    }
    if (setting)
        buffer_printf(out, ", or set %s in [proxy], which is not atomic", setting);
    buffer_append(out, BYTES("\r\n"));
}

void cross_slot_refuse(struct request *request, const struct args *args, const char *setting)
{
    struct worker_state *worker = request->session->worker;
    struct buffer *error = worker_scratch(worker);
    struct bytes keys[2];
    bool found = keys_find_conflict(&request->command->keys, args->words, args->count, keys);
    cross_slot_error(worker, found ? keys : NULL, setting, error);
    request_answer_buffer(request, error);
}
