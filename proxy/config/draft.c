#include "config/draft.h"

#include <ctype.h>
#include <strings.h>

enum {
    MAX_REPORTED_ERRORS = 20,
    MAX_QUOTED_LENGTH = 80,
};

void draft_begin(struct draft *draft, const char *path, struct config *config, struct buffer *errors)
{
    *draft = (struct draft){.config = config, .path = path, .errors = errors};
    config_set_defaults(config);
}

void draft_error(struct draft *draft, struct origin origin, const char *format, ...)
{
    struct buffer *out = draft->errors;
    if (++draft->error_count > MAX_REPORTED_ERRORS) {
        if (draft->error_count == MAX_REPORTED_ERRORS + 1)
            buffer_printf(out, "further mistakes are not shown\n");
        return;
    }

    size_t start = out->length;
    if (origin.layer > LAYER_FILE)
        buffer_printf(out, "%.*s: ", (int)origin.name.length, origin.name.data);
    else if (origin.line > 0)
        buffer_printf(out, "%s:%zu: ", draft->path, origin.line);
    else if (draft->path)
        buffer_printf(out, "%s: ", draft->path);
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(out, format, arguments);
    va_end(arguments);

    for (size_t i = start; i < out->length; i++)
        if (iscntrl((unsigned char)out->data[i]))
            out->data[i] = '?';
    buffer_append(out, BYTES("\n"));
}

/* A password gets into another option's value as part of a URL, or when two lines are run together. */
static bool may_hold_password(struct bytes text)
{
    for (; text.length > 0; text = bytes_skip(text, 1))
        if (text.data[0] == '@' || text.data[0] == '=' ||
            (text.length >= 4 && strncasecmp(text.data, "pass", 4) == 0))
            return true;
    return false;
}

static void append_quoted(struct buffer *out, struct bytes text)
{
    size_t length = MIN_OF(text.length, (size_t)MAX_QUOTED_LENGTH);
    while (length > 0 && length < text.length && ((unsigned char)text.data[length] & 0xc0) == 0x80)
        length--; /* not inside a UTF-8 character */
    buffer_printf(out, " \"%.*s%s\"", (int)length, text.data, length < text.length ? "..." : "");
}

static struct bytes folder_of(const char *path)
{
    const char *slash = strrchr(path, '/');
    return (struct bytes){path, slash ? (size_t)(slash - path) + 1 : 0};
}

static void parse(struct draft *draft, const struct option *option, struct bytes text, struct origin origin)
{
    struct bytes folder = origin.layer == LAYER_FILE ? folder_of(draft->path) : BYTES("");
    struct bytes culprit;
    struct buffer cause = {0};
    if (option_parse(option, text, folder, draft->config, &culprit, &cause))
        return;

    struct buffer quoted = {0};
    if (!origin.confidential && !option_is_text(option) && !may_hold_password(text))
        append_quoted(&quoted, culprit);
    draft_error(draft, origin, "bad value%.*s for \"%s\" in [%s]: %.*s", (int)quoted.length,
                buffer_bytes(&quoted).data, option->name, option->section, (int)cause.length, cause.data);
    buffer_free(&quoted);
    buffer_free(&cause);
}

void draft_set(struct draft *draft, const struct option *option, struct bytes text, struct origin origin)
{
    struct origin *earlier = &draft->origins[option - option_table];
    if (earlier->layer != origin.layer) {
        *earlier = origin;
        memset(option_field(option, draft->config), 0, option->size);
        parse(draft, option, text, origin);
    } else if (origin.layer == LAYER_FILE) {
        draft_error(draft, origin, "\"%s\" in [%s] is already set on line %zu; %s", option->name,
                    option->section, earlier->line,
                    option_is_list(option) ? "write one list, with commas" : "remove one of the two");
    } else {
        draft_error(draft, origin, "given twice; remove one of the two");
    }
}

void draft_extend(struct draft *draft, const struct option *option, struct bytes text, struct origin origin)
{
    if (draft->origins[option - option_table].layer == origin.layer)
        parse(draft, option, text, origin);
    else
        draft_set(draft, option, text, origin);
}

struct origin draft_origin(const struct draft *draft, const void *field)
{
    for (size_t i = 0; i < option_count; i++)
        if (option_value(&option_table[i], draft->config) == field)
            return draft->origins[i];
    return (struct origin){0};
}
