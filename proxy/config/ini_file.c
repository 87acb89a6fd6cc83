/* inih tracks the sections and names, but a stock build cuts lines at 200 bytes, knows no quotes, and joins
 * an indented option to the one above. So the reader hands it only the head of each line, `[section]` or
 * `name =`, and keeps the value for the handler that inih then calls. */
#include "config/ini_file.h"

#include "config/suggest.h"
#include "config/text.h"

#include <ctype.h>
#include <ini.h>
#include <stdio.h>

enum {
    LONGEST_NAME = 48 /* inih cuts section names at 49 bytes */
};

struct reader {
    struct draft *draft;
    struct bytes rest; /* the lines not read yet */
    size_t line;
    size_t indent;
    struct bytes value;        /* what follows the `=` on this line */
    bool in_bad_section;       /* its header was reported, so its options are not */
    bool after_password;       /* an odd line here may be the rest of one */
    const struct option *list; /* the list that further lines may continue */
    size_t list_indent;
};

static struct origin here(const struct reader *reader)
{
    return (struct origin){.layer = LAYER_FILE, .line = reader->line};
}

static bool is_comment(struct bytes text)
{
    return bytes_start_with(text, ";") || bytes_start_with(text, "#");
}

static bool is_blank_or_comment(struct bytes text)
{
    text = text_trim_start(text);
    return text.length == 0 || is_comment(text);
}

/* A mark with no blank before it starts no comment where that could cut `pa#ss`, a path, or a list that
 * someone divided with semicolons. */
static bool comment_needs_blank(const struct option *option, struct bytes text)
{
    if (!option_is_list(option))
        return option_is_text(option);
    struct bytes comment = text;
    while (comment.length > 0 && !is_comment(comment))
        comment = bytes_skip(comment, 1);
    return bytes_contain(text, "/") || bytes_contain(text, "unix:") || bytes_contain(comment, ":");
}

static struct bytes without_comment(const struct option *option, struct bytes text)
{
    bool is_list = option_is_list(option);
    bool needs_blank = comment_needs_blank(option, text);
    char quote = '\0';
    size_t end = 0;
    for (bool after_blank = true; end < text.length;) {
        struct bytes rest = bytes_skip(text, end);
        if (!quote && is_comment(rest) && (after_blank || !needs_blank))
            break;
        if (is_list && (quote ? rest.data[0] == quote : rest.data[0] == '"' || rest.data[0] == '\''))
            quote = (char)(quote ? '\0' : rest.data[0]);
        after_blank = text_blank_width(rest) > 0;
        end += MAX_OF(text_blank_width(rest), (size_t)1);
    }
    return text_trim((struct bytes){text.data, end});
}

/* There are no escapes: the value ends at a quote that only a comment follows, best of all after a blank. */
static bool unquote(struct bytes text, struct bytes *out)
{
    bool closed = false;
    for (size_t end = 1; end < text.length; end++) {
        struct bytes after = bytes_skip(text, end + 1);
        if (text.data[end] != text.data[0] || !is_blank_or_comment(after))
            continue;
        *out = (struct bytes){text.data + 1, end - 1};
        closed = true;
        if (!is_comment(after))
            break;
    }
    return closed;
}

static bool starts_with_curly_quote(struct bytes text)
{
    return bytes_start_with(text, "\xe2\x80") && text.length > 2 &&
           ((unsigned char)text.data[2] & 0xf8) == 0x98;
}

/* Returns NULL, or a static phrase for the cause. */
static const char *read_value(const struct option *option, struct bytes text, struct bytes *out)
{
    text = text_trim(text);
    *out = without_comment(option, text);
    if (starts_with_curly_quote(text))
        return "starts with a typographic quote; write a plain \" instead";
    if (option_is_list(option)) {
        if (out->length > 0 && out->data[out->length - 1] == '\\')
            out->length--;
        return NULL;
    }
    if (bytes_start_with(text, "\"") || bytes_start_with(text, "'"))
        return unquote(text, out) ? NULL : "must end with the quote that it starts with";
    if (option->type == OPTION_SECRET && is_comment(text) && text.length > 1 &&
        text_blank_width(bytes_skip(text, 1)) == 0)
        return "would be read as a comment; put it in quotes";
    return NULL;
}

static void report_unknown_option(struct reader *reader, const char *section, const char *name)
{
    struct draft *draft = reader->draft;
    const struct option *meant = suggest_option(section, bytes_of(name));
    bool confidential = reader->after_password || strcasestr(name, "pass");

    if (!section[0] && meant)
        draft_error(draft, here(reader), "this option stands before any section; put \"%s\" under [%s]",
                    meant->name, meant->section);
    else if (!section[0])
        draft_error(draft, here(reader), "this option stands before any section, such as [proxy]");
    else if (!meant && confidential)
        draft_error(draft, here(reader), "unknown option in [%s]; respan --help lists the options", section);
    else if (!meant)
        draft_error(draft, here(reader), "unknown option \"%s\" in [%s]; respan --help lists the options",
                    name, section);
    else if (strcmp(meant->section, section) != 0)
        draft_error(draft, here(reader), "unknown option \"%s\" in [%s]; did you mean \"%s\" in [%s]?", name,
                    section, meant->name, meant->section);
    else
        draft_error(draft, here(reader), "unknown option \"%s\" in [%s]; did you mean \"%s\"?", name, section,
                    meant->name);
    reader->after_password = meant ? meant->type == OPTION_SECRET : confidential;
}

static int on_option(void *context, const char *section, const char *name, const char *unused)
{
    (void)unused;
    struct reader *reader = context;
    const struct option *option = options_find(bytes_of(section), bytes_of(name));
    if (!option) {
        report_unknown_option(reader, section, name);
        return 1;
    }

    struct bytes value;
    const char *cause = read_value(option, reader->value, &value);
    if (cause)
        draft_error(reader->draft, here(reader), "the value of \"%s\" %s", option->name, cause);
    else
        draft_set(reader->draft, option, value, here(reader));
    reader->after_password = option->type == OPTION_SECRET;
    reader->list = option_is_list(option) ? option : NULL;
    reader->list_indent = reader->indent;
    return 1;
}

static struct bytes take_name(struct bytes *rest)
{
    struct bytes name = {rest->data, 0};
    for (; rest->length > 0; *rest = bytes_skip(*rest, 1), name.length++)
        if (!isalnum((unsigned char)rest->data[0]) && !strchr("_-.", rest->data[0]))
            break;
    *rest = text_trim_start(*rest);
    return name;
}

/* `redis-1=10.0.0.1` looks like an option. It is taken for an entry of a map if it is indented further or has
 * a dot, unless it names an option. */
static bool continues_map(const struct reader *reader, struct bytes name)
{
    return reader->list->type == OPTION_MAP && !options_find(bytes_of(reader->list->section), name) &&
           (reader->indent > reader->list_indent || bytes_contain(name, "."));
}

/* `[::1]:7000` continues a list, and `timeout: 5s` does not; `timeout:5s` does only if it is indented. */
static bool continues_list(const struct reader *reader, struct bytes line)
{
    if (!reader->list)
        return false;
    if (bytes_start_with(line, "["))
        return bytes_contain(bytes_split(&line, ']'), ":");
    struct bytes name = take_name(&line);
    if (continues_map(reader, name))
        return true;
    if (bytes_start_with(line, "=") ||
        (bytes_start_with(line, ":") && text_blank_width(bytes_skip(line, 1)) > 0))
        return false;
    if (options_find(bytes_of(reader->list->section), name))
        return bytes_start_with(line, ":") && reader->indent > reader->list_indent;
    return reader->indent > reader->list_indent || bytes_contain(line, ":") || bytes_start_with(line, "/");
}

static void continue_list(struct reader *reader, struct bytes line)
{
    struct origin origin = here(reader);
    struct bytes value;
    (void)read_value(reader->list, line, &value);
    origin.confidential = !bytes_contain(value, ":");
    draft_extend(reader->draft, reader->list, value, origin);
}

/* Returns the table's spelling of the section, or NULL after reporting the header. */
static const char *read_header(struct reader *reader, struct bytes line)
{
    line = text_trim_start(bytes_skip(line, 1));
    struct bytes name = take_name(&line);
    const char *section = options_find_section(name);
    const char *meant = suggest_section(name);
    bool well_formed = bytes_start_with(line, "]") && is_blank_or_comment(bytes_skip(line, 1));

    if (!well_formed || name.length > LONGEST_NAME)
        draft_error(reader->draft, here(reader), "a section header stands alone on its line, as in [%s]",
                    meant ? meant : "proxy");
    else if (!section && meant)
        draft_error(reader->draft, here(reader), "unknown section [%.*s]; did you mean [%s]?",
                    (int)name.length, name.data, meant);
    else if (!section)
        draft_error(reader->draft, here(reader), "unknown section [%.*s]; respan --help lists the sections",
                    (int)name.length, name.data);
    else
        return section;
    return NULL;
}

/* Returns whether `head` has something for inih. A malformed line is never quoted: it may hold a password. */
static bool read_line(struct reader *reader, struct bytes line, char *head, size_t size)
{
    if (continues_list(reader, line)) {
        continue_list(reader, line);
        return false;
    }
    reader->list = NULL;
    if (bytes_start_with(line, "[")) {
        const char *section = read_header(reader, line);
        reader->in_bad_section = !section;
        reader->after_password = false;
        return section && snprintf(head, size, "[%s]\n", section) > 0;
    }
    if (reader->in_bad_section)
        return false;

    struct bytes name = take_name(&line);
    if (name.length == 0 || name.length > LONGEST_NAME ||
        !(bytes_start_with(line, "=") || bytes_start_with(line, ":"))) {
        draft_error(reader->draft, here(reader),
                    "expected \"name = value\", a [section] or a comment after ; or #");
        reader->after_password = true;
        return false;
    }
    reader->value = bytes_skip(line, 1);
    return snprintf(head, size, "%.*s =\n", (int)name.length, name.data) > 0;
}

static char *next_head(char *head, int size, void *context)
{
    struct reader *reader = context;
    while (reader->rest.length > 0) {
        struct bytes whole = bytes_split(&reader->rest, '\n');
        struct bytes line = text_trim_start(whole);
        reader->line++;
        reader->indent = whole.length - line.length;
        if (!is_blank_or_comment(line) && read_line(reader, line, head, (size_t)size))
            return head;
    }
    return NULL;
}

void ini_file_apply(struct bytes saved, struct draft *draft)
{
    struct buffer text = {0};
    const char *cause = text_decode(saved, &text);
    struct reader reader = {.draft = draft, .rest = buffer_bytes(&text)};
    if (cause) {
        reader.line = 1;
        for (size_t i = 0; i < text.length; i++)
            reader.line += text.data[i] == '\n';
        draft_error(draft, here(&reader), "%s", cause);
    } else if (ini_parse_stream(next_head, &reader, on_option, &reader) != 0) {
        draft_error(draft, (struct origin){0}, "the INI library could not read the file");
    }
    buffer_free(&text);
}
