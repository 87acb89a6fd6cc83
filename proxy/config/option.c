#include "config/option.h"

#include "config/text.h"

#include <ctype.h>
#include <sched.h>

/* A value being read, and where to say what is wrong with it. */
struct reading {
    const struct option *option;
    struct bytes folder;
    void *field;
    struct bytes *culprit;
    struct buffer *cause;
};

static bool refuse(const struct reading *reading, const char *cause)
{
    buffer_printf(reading->cause, "%s", cause);
    return false;
}

static enum quantity quantity_of(const struct option *option)
{
    switch (option->type) {
    case OPTION_SIZE:
        return QUANTITY_BYTES;
    case OPTION_DURATION:
        return QUANTITY_MICROSECONDS;
    case OPTION_MODE:
        return QUANTITY_FILE_MODE;
    default:
        return QUANTITY_COUNT;
    }
}

static uint64_t usable_cpus(void)
{
    cpu_set_t usable;
    return sched_getaffinity(0, sizeof usable, &usable) == 0 ? (uint64_t)CPU_COUNT(&usable) : 1;
}

static bool parse_number(const struct reading *reading, struct bytes text)
{
    const struct option *option = reading->option;
    enum quantity kind = quantity_of(option);
    uint64_t value = 0;
    if (option->type == OPTION_WORKERS && bytes_is(text, "auto")) {
        value = MIN_OF(usable_cpus(), option->maximum);
    } else if (option->minimum == 0 && kind != QUANTITY_FILE_MODE && bytes_is(text, "off")) {
        value = 0;
    } else if (!quantity_parse(kind, text, &value)) {
        buffer_printf(reading->cause, "write %s%s", option->type == OPTION_WORKERS ? "auto or " : "",
                      quantity_describe(kind));
        return false;
    }

    if (value < option->minimum || value > option->maximum) {
        buffer_printf(reading->cause, "it must be from ");
        quantity_format(kind, option->minimum, reading->cause);
        buffer_printf(reading->cause, " to ");
        quantity_format(kind, option->maximum, reading->cause);
        return false;
    }
    if (option->type == OPTION_DURATION)
        *(int64_t *)reading->field = (int64_t)value;
    else
        *(size_t *)reading->field = (size_t)MIN_OF(value, SIZE_MAX);
    return true;
}

static bool read_switch(struct bytes text, bool *out)
{
    static const char *const words[][2] = {{"no", "yes"}, {"off", "on"}, {"false", "true"}, {"0", "1"}};
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        *out = bytes_is(text, words[i][1]);
        if (*out || bytes_is(text, words[i][0]))
            return true;
    }
    return false;
}

static bool parse_choice(const struct reading *reading, struct bytes text)
{
    const char *const *choices = reading->option->choices;
    bool on = false;
    if (read_switch(text, &on) && !on)
        text = BYTES("no");
    else if (bytes_is(text, "warn"))
        text = BYTES("warning");

    for (unsigned i = 0; choices[i]; i++) {
        if (bytes_is(text, choices[i])) {
            memcpy(reading->field, &i, sizeof i);
            return true;
        }
    }
    buffer_printf(reading->cause, "write %s", choices[0]);
    for (size_t i = 1; choices[i]; i++)
        buffer_printf(reading->cause, "%s%s", choices[i + 1] ? ", " : " or ", choices[i]);
    return false;
}

static bool has_any(struct bytes text, int (*is_kind)(int))
{
    for (size_t i = 0; i < text.length; i++)
        if (is_kind((unsigned char)text.data[i]))
            return true;
    return false;
}

static void append_path(struct buffer *out, struct bytes folder, struct bytes path)
{
    if (path.length > 0 && path.data[0] != '/')
        buffer_append(out, folder);
    buffer_append(out, path);
}

static bool parse_text(const struct reading *reading, struct bytes text)
{
    enum option_type type = reading->option->type;
    if (type == OPTION_WORD && has_any(text, isspace))
        return refuse(reading, "it must be one word, without spaces");
    if (type != OPTION_SECRET && has_any(text, iscntrl))
        return refuse(reading, "it must not hold control characters");

    struct buffer whole = {0};
    append_path(&whole, type == OPTION_PATH ? reading->folder : BYTES(""), text);
    bool fits = bytes_to_string(buffer_bytes(&whole), reading->field, CONFIG_TEXT_SIZE);
    buffer_free(&whole);
    if (!fits)
        buffer_printf(reading->cause, "it must be shorter than %d bytes", CONFIG_TEXT_SIZE);
    return fits;
}

static int is_quote(int letter)
{
    return letter == '"' || letter == '\'';
}

static bool add_address(const struct reading *reading, struct bytes text)
{
    struct address_list *list = reading->field;
    *reading->culprit = text;
    if (list->count >= reading->option->maximum) {
        buffer_printf(reading->cause, "the list takes at most %zu addresses", list->count);
        return false;
    }
    if (has_any(text, iscntrl) || has_any(text, is_quote))
        return refuse(reading, "an address must not hold quotes or control characters");

    struct address *address = &list->items[list->count];
    const char *cause = address_parse(text, address);
    if (!cause && address_is_unix(address)) {
        struct buffer whole = {0};
        buffer_append(&whole, BYTES("unix:"));
        append_path(&whole, reading->folder, bytes_of(address->host));
        cause = address_parse(buffer_bytes(&whole), address);
        buffer_free(&whole);
    }
    if (cause)
        return refuse(reading, cause);
    list->count++;
    return true;
}

static size_t separator_width(struct bytes text)
{
    return bytes_start_with(text, ",") ? 1 : text_blank_width(text);
}

/* Quotes may stand around the whole list or around each address. Only a quoted path keeps its spaces. */
static bool parse_addresses(const struct reading *reading, struct bytes rest)
{
    char quote = '\0';
    while (rest.length > 0) {
        if (quote ? rest.data[0] == quote : is_quote(rest.data[0])) {
            quote = (char)(quote ? '\0' : rest.data[0]);
            rest = bytes_skip(rest, 1);
            continue;
        }
        bool keeps_spaces = quote && (bytes_start_with(rest, "/") || bytes_start_with(rest, "unix:"));
        struct bytes item = {rest.data, 0};
        for (; rest.length > 0 && rest.data[0] != quote; rest = bytes_skip(rest, 1), item.length++)
            if (keeps_spaces ? rest.data[0] == ',' : separator_width(rest) > 0)
                break;
        if (item.length > 0 && !add_address(reading, text_trim(item)))
            return false;
        rest = bytes_skip(rest, separator_width(rest));
    }
    return !quote || refuse(reading, "its closing quote is missing");
}

/* No address holds a quote, so those around the map or its parts count as blanks. */
static size_t padding_width(struct bytes text)
{
    return text.length > 0 && is_quote(text.data[0]) ? 1 : text_blank_width(text);
}

static void skip_padding(struct bytes *rest)
{
    while (padding_width(*rest) > 0)
        *rest = bytes_skip(*rest, padding_width(*rest));
}

static struct bytes take_side(struct bytes *rest)
{
    skip_padding(rest);
    struct bytes side = {rest->data, 0};
    while (rest->length > 0 && rest->data[0] != ',' && rest->data[0] != '=' && padding_width(*rest) == 0) {
        *rest = bytes_skip(*rest, 1);
        side.length++;
    }
    skip_padding(rest);
    return side;
}

static bool parse_map(const struct reading *reading, struct bytes rest)
{
    while (rest.length > 0) {
        struct bytes announced = take_side(&rest);
        struct bytes reachable = BYTES("");
        if (bytes_start_with(rest, "=")) {
            rest = bytes_skip(rest, 1);
            reachable = take_side(&rest);
        } else if (announced.length == 0) {
            rest = bytes_skip(rest, separator_width(rest));
            continue;
        }
        const char *cause = address_map_add(reading->field, announced, reachable);
        if (cause) {
            const struct address_map *map = reading->field;
            buffer_printf(reading->cause, "entry %zu: %s", map->count + 1, cause);
            return false;
        }
    }
    return true;
}

bool option_parse(const struct option *option, struct bytes text, struct bytes folder, struct config *config,
                  struct bytes *culprit, struct buffer *cause)
{
    struct reading reading = {option, folder, option_field(option, config), culprit, cause};
    *culprit = text;
    if (option_is_text(option))
        return parse_text(&reading, text);

    text = text_trim(text);
    switch (option->type) {
    case OPTION_ADDRESSES:
        return bytes_is(text, "off") || parse_addresses(&reading, text);
    case OPTION_MAP:
        return bytes_is(text, "off") || parse_map(&reading, text);
    case OPTION_SWITCH:
        return read_switch(text, reading.field) || refuse(&reading, "write yes or no");
    case OPTION_CHOICE:
        return parse_choice(&reading, text);
    default:
        return parse_number(&reading, text);
    }
}

static int needs_quotes(int byte)
{
    return !isgraph(byte) || strchr(";#\"'\\", byte);
}

/* Whether the INI reader would take a double quote in `text` for the closing one. */
static bool has_closing_quote(const char *text)
{
    for (; (text = strchr(text, '"')); text++) {
        struct bytes after = text_trim_start(bytes_of(text + 1));
        if (after.data > text + 1 && (after.data[0] == ';' || after.data[0] == '#'))
            return true;
    }
    return false;
}

static void format_text(const char *text, struct buffer *out)
{
    const char *quote = "";
    if (has_any(bytes_of(text), needs_quotes))
        quote = has_closing_quote(text) ? "'" : "\"";
    buffer_printf(out, "%s%s%s", quote, text, quote);
}

static void format_addresses(const struct address_list *list, struct buffer *out)
{
    char text[ADDRESS_TEXT_SIZE];
    for (size_t i = 0; i < list->count; i++) {
        buffer_append(out, bytes_of(i > 0 ? ", " : ""));
        format_text(address_format(&list->items[i], text), out);
    }
}

void option_format(const struct option *option, const struct config *config, struct buffer *out)
{
    const void *value = option_value(option, config);
    unsigned choice = 0;
    switch (option->type) {
    case OPTION_COUNT:
    case OPTION_WORKERS:
    case OPTION_SIZE:
    case OPTION_MODE:
        quantity_format(quantity_of(option), *(const size_t *)value, out);
        break;
    case OPTION_DURATION:
        quantity_format(QUANTITY_MICROSECONDS, (uint64_t)(*(const int64_t *)value), out);
        break;
    case OPTION_SWITCH:
        buffer_append(out, bytes_of(*(const bool *)value ? "yes" : "no"));
        break;
    case OPTION_CHOICE:
        memcpy(&choice, value, sizeof choice);
        buffer_append(out, bytes_of(option->choices[choice]));
        break;
    case OPTION_WORD:
    case OPTION_PATH:
        format_text(value, out);
        break;
    case OPTION_SECRET:
        buffer_append(out, bytes_of(*(const char *)value ? "********" : ""));
        break;
    case OPTION_ADDRESSES:
        format_addresses(value, out);
        break;
    case OPTION_MAP:
        address_map_format(value, out);
        break;
    }
}
