#include "cluster/discard.h"

#define ONE_LINE_TYPES "+-:_,#("

enum {
    LONGEST_HEADER = 32
};

static bool is_one_of(char type, const char *types)
{
    return type != '\0' && strchr(types, type);
}

/* Notes what follows a line, which is whole. */
static bool take_line(struct discard *discard, struct bytes line)
{
    char type = line.data[0];
    const char *at = line.data + 1;
    int64_t number = 0;
    discard->values--;
    if (discard->is_in_line || is_one_of(type, ONE_LINE_TYPES)) {
        discard->is_in_line = false;
        return true;
    }
    if (!is_one_of(type, "$=!*~>%|") || frame_number(&at, line.data + line.length, &number) != FRAME_WHOLE ||
        number < -1 || number > UINT32_MAX)
        return false;
    if (number >= 0 && is_one_of(type, "$=!"))
        discard->bytes = (uint64_t)number + 2;
    else if (number >= 0)
        discard->values += (uint64_t)number * (is_one_of(type, "%|") ? 2 : 1) + (type == '|');
    return true;
}

enum frame_status discard_pass(struct discard *discard, struct bytes *input)
{
    while (!discard_is_done(discard) && input->length > 0) {
        size_t count = (size_t)MIN_OF(discard->bytes, input->length);
        discard->bytes -= count;
        if (count == 0) {
            const char *newline = memchr(input->data, '\n', input->length);
            discard->met_error |= !discard->is_in_line && input->data[0] == '-';
            discard->is_in_line |= !newline && is_one_of(input->data[0], ONE_LINE_TYPES);
            if (!newline && !discard->is_in_line)
                return input->length > LONGEST_HEADER ? FRAME_INVALID : FRAME_PARTIAL;
            count = newline ? (size_t)(newline + 1 - input->data) : input->length;
            if (newline && !take_line(discard, (struct bytes){input->data, count}))
                return FRAME_INVALID;
        }
        *input = bytes_skip(*input, count);
    }
    return discard_is_done(discard) ? FRAME_WHOLE : FRAME_PARTIAL;
}
