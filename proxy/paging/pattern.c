#include "paging/pattern.h"

#include "cluster/slot.h"

/* One member of a class in brackets. A single byte is a range of one. */
struct range {
    char from, to;
};

static bool take_byte(struct bytes *rest, char byte)
{
    bool found = rest->length > 0 && rest->data[0] == byte;
    *rest = bytes_skip(*rest, found);
    return found;
}

/* `rest` is not empty. A backslash with nothing after it stands for itself. */
static char take_literal(struct bytes *rest)
{
    size_t escape = rest->data[0] == '\\' && rest->length > 1;
    char byte = rest->data[escape];
    *rest = bytes_skip(*rest, escape + 1);
    return byte;
}

/* Fails at the end of the class, which the end of the pattern also is. Any byte may end a range, even `]`. */
static bool take_range(struct bytes *rest, struct range *range)
{
    if (rest->length == 0 || take_byte(rest, ']'))
        return false;
    if (rest->length >= 3 && rest->data[0] != '\\' && rest->data[1] == '-') {
        *range = (struct range){rest->data[0], rest->data[2]};
        *rest = bytes_skip(*rest, 3);
    } else {
        range->from = range->to = take_literal(rest);
    }
    return true;
}

/* Takes an item that stands for one byte, so not a star, and says whether it accepts `byte`. */
static bool take_item(struct bytes *rest, char byte)
{
    if (take_byte(rest, '?'))
        return true;
    if (!take_byte(rest, '['))
        return take_literal(rest) == byte;
    bool negated = take_byte(rest, '^');
    bool found = false;
    for (struct range range; take_range(rest, &range);)
        found |= byte >= MIN_OF(range.from, range.to) && byte <= MAX_OF(range.from, range.to);
    return found != negated;
}

/* Only the latest star is ever tried again: whatever an earlier one could absorb, the latest can too. */
bool pattern_matches(struct bytes pattern, struct bytes key)
{
    if (key.length == 0) /* To a server, `*` alone means "no pattern", but `**` needs a byte. */
        return pattern.length == 0 || bytes_equal(pattern, BYTES("*"));

    struct bytes after_star = {0};
    size_t absorbed_to = 0;
    for (size_t at = 0; at < key.length;) {
        if (take_byte(&pattern, '*')) {
            if (pattern.length == 0)
                return true;
            after_star = pattern;
            absorbed_to = at;
        } else if (pattern.length > 0 && take_item(&pattern, key.data[at])) {
            at++;
        } else if (after_star.length > 0) {
            pattern = after_star;
            at = ++absorbed_to;
        } else {
            return false;
        }
    }
    while (take_byte(&pattern, '*'))
        continue;
    return pattern.length == 0;
}

bool pattern_is_portable(struct bytes pattern)
{
    if (pattern.length > PATTERN_MAX_PORTABLE_LENGTH)
        return false;
    while (pattern.length > 0) {
        if (!take_byte(&pattern, '[')) {
            take_literal(&pattern);
            continue;
        }
        take_byte(&pattern, '^');
        for (struct range range; take_range(&pattern, &range);)
            if ((range.from ^ range.to) & 0x80)
                return false;
    }
    return true;
}

bool pattern_prefix(struct bytes pattern, struct buffer *prefix)
{
    while (pattern.length > 0 && pattern.data[0] != '*' && pattern.data[0] != '?' && pattern.data[0] != '[') {
        char byte = take_literal(&pattern);
        buffer_append(prefix, (struct bytes){&byte, 1});
    }
    return pattern.length == 0;
}

static bool has_whole_tag(struct bytes prefix)
{
    bytes_split(&prefix, '{');
    return prefix.length > 0 && prefix.data[0] != '}' && memchr(prefix.data, '}', prefix.length) != NULL;
}

int pattern_slot(struct bytes pattern)
{
    struct buffer prefix = {0};
    bool decided = pattern_prefix(pattern, &prefix) || has_whole_tag(buffer_bytes(&prefix));
    int slot = decided ? slot_of_key(buffer_bytes(&prefix)) : NO_ONE_SLOT;
    buffer_free(&prefix);
    return slot;
}
