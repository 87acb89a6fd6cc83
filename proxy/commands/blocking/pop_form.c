#include "commands/blocking/pop_form.h"

#include "resp/write.h"

static const struct wording {
    const char *name, *single;
    size_t count_at;    /* the word that says how many keys follow; if 0, all but a timeout are keys */
    enum pop_kind kind; /* POP_NONE if the first option says */
} wordings[] = {
    {"blpop", "LPOP", 0, POP_LEFT},         {"brpop", "RPOP", 0, POP_RIGHT},
    {"bzpopmin", "ZPOPMIN", 0, POP_SCORED}, {"bzpopmax", "ZPOPMAX", 0, POP_SCORED},
    {"lmpop", "LMPOP", 1, POP_NONE},        {"blmpop", "LMPOP", 2, POP_NONE},
    {"zmpop", "ZMPOP", 1, POP_SCORED},      {"bzmpop", "ZMPOP", 2, POP_SCORED},
};

static struct pop_form read_counted(const struct wording *wording, const struct args *args)
{
    size_t first = wording->count_at + 1;
    uint64_t keys = 0;
    if (!bytes_to_uint64(args->words[wording->count_at], &keys) || keys >= args->count - first)
        return (struct pop_form){0};
    struct bytes options = resp_read(args->wire.bytes).text;
    for (size_t i = 0; i < first + keys; i++)
        resp_next(&options);
    enum pop_kind end = bytes_is_keyword(args->words[first + keys], "left") ? POP_LEFT : POP_RIGHT;
    return (struct pop_form){
        .kind = wording->kind != POP_NONE ? wording->kind : end,
        .first_key = first,
        .key_count = keys,
        .single = wording->single,
        .counts_keys = true,
        .options = options,
        .option_count = args->count - first - keys,
    };
}

struct pop_form pop_form_read(const struct command *command, const struct args *args)
{
    for (const struct wording *wording = wordings; wording < wordings + COUNT_OF(wordings); wording++) {
        if (strcmp(command->name, wording->name) != 0)
            continue;
        if (wording->count_at > 0)
            return read_counted(wording, args);
        return (struct pop_form){
            .kind = wording->kind, .first_key = 1, .key_count = args->count - 2, .single = wording->single};
    }
    return (struct pop_form){0};
}

void pop_form_write_single(const struct pop_form *form, struct bytes key, struct buffer *out)
{
    resp_array(out, form->counts_keys ? 3 + form->option_count : 2);
    resp_bulk_text(out, form->single);
    if (form->counts_keys)
        resp_bulk_text(out, "1");
    resp_bulk(out, key);
    if (form->counts_keys)
        buffer_append(out, form->options);
}

bool pop_form_has_popped(struct resp_value reply)
{
    return reply.type == '$' || (reply.type == '*' && reply.number > 0);
}

/* LPOP gives an element, and ZPOPMIN a member and its score. The commands that wait put the key first. */
void pop_form_write_reply(const struct pop_form *form, struct bytes key, struct resp_value reply,
                          struct buffer *out)
{
    bool is_pair = !form->counts_keys && reply.type == '*';
    if (!form->counts_keys) {
        resp_array(out, is_pair ? 1 + (size_t)reply.number : 2);
        resp_bulk(out, key);
    }
    buffer_append(out, is_pair ? reply.text : reply.whole);
}
