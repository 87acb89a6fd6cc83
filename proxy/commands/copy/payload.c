#include "commands/copy/payload.h"

enum type {
    TYPE_STRING = 0,
    TYPE_SET = 2,
    TYPE_HASH = 4,
    TYPE_ZSET = 5,
    TYPE_INTSET = 11,
    TYPE_STREAM_1 = 15,
    TYPE_PACKED_HASH = 16,
    TYPE_PACKED_ZSET = 17,
    TYPE_LIST = 18,
    TYPE_STREAM_2 = 19,
    TYPE_PACKED_SET = 20,
    TYPE_STREAM_3 = 21,
    LAST_KNOWN_TYPE = 25,
};

/* The first byte of a length or a string. Below LENGTH_32, its low six bits belong to the length. */
enum lead {
    LENGTH_14 = 0x40,
    LENGTH_32 = 0x80,
    LENGTH_64 = 0x81,
    STRING_INT_8 = 0xc0, /* then those of 16 and 32 bits */
    STRING_COMPRESSED = 0xc3,
};

/* How the data begin: `s` is a string, `n` a number and `d` a double. After `*`, a count, the rest repeats.
 */
static const char *const layouts[LAST_KNOWN_TYPE + 1] = {
    [TYPE_STRING] = "s",     [TYPE_SET] = "*s",        [TYPE_HASH] = "*ss",      [TYPE_ZSET] = "*sd",
    [TYPE_STREAM_1] = "*ss", [TYPE_PACKED_HASH] = "s", [TYPE_PACKED_ZSET] = "s", [TYPE_LIST] = "*ns",
    [TYPE_STREAM_2] = "*ss", [TYPE_PACKED_SET] = "s",  [TYPE_STREAM_3] = "*ss",
};

static unsigned first_byte(struct bytes bytes)
{
    return bytes.length > 0 ? (unsigned char)bytes.data[0] : 0;
}

uint32_t payload_format(struct bytes payload)
{
    const unsigned char *version =
        (const unsigned char *)payload.data + payload.length - PAYLOAD_FOOTER_BYTES;
    return first_byte(payload) << 16 | (uint32_t)(version[1] << 8 | version[0]);
}

bool payload_is_set(struct bytes payload)
{
    unsigned type = first_byte(payload);
    return type == TYPE_SET || type == TYPE_INTSET || type == TYPE_PACKED_SET;
}

bool payload_may_be_stream(struct bytes payload)
{
    unsigned type = first_byte(payload);
    return type == TYPE_STREAM_1 || type == TYPE_STREAM_2 || type == TYPE_STREAM_3 || type > LAST_KNOWN_TYPE;
}

static void skip(struct bytes *rest, uint64_t count)
{
    *rest = bytes_skip(*rest, (size_t)MIN_OF(count, rest->length));
}

static uint64_t read_number(struct bytes *rest)
{
    unsigned lead = first_byte(*rest);
    uint64_t number = lead < LENGTH_32 ? lead % LENGTH_14 : 0;
    skip(rest, 1);
    for (unsigned left = lead == LENGTH_64   ? 8
                         : lead == LENGTH_32 ? 4
                                             : lead >= LENGTH_14;
         left > 0; left--) {
        number = number << 8 | first_byte(*rest);
        skip(rest, 1);
    }
    return number;
}

/* Returns the bytes that compression has saved. */
static uint64_t skip_string(struct bytes *rest)
{
    unsigned lead = first_byte(*rest);
    if (lead < STRING_INT_8) {
        skip(rest, read_number(rest));
        return 0;
    }
    skip(rest, 1);
    if (lead < STRING_COMPRESSED) {
        skip(rest, 1U << (lead - STRING_INT_8));
        return 0;
    }
    uint64_t compressed = read_number(rest);
    uint64_t whole = read_number(rest);
    skip(rest, compressed);
    return whole - MIN_OF(compressed, whole);
}

size_t payload_expanded_length(struct bytes payload)
{
    unsigned type = first_byte(payload);
    const char *layout = type < COUNT_OF(layouts) && layouts[type] ? layouts[type] : "";
    struct bytes rest = {payload.data + 1, payload.length - 1 - PAYLOAD_FOOTER_BYTES};
    size_t length = payload.length;
    for (uint64_t left = *layout == '*' ? read_number(&rest) : 1; left > 0 && rest.length > 0; left--) {
        for (const char *field = layout; *field; field++) {
            uint64_t saved = *field == 's' ? skip_string(&rest) : 0;
            length += (size_t)MIN_OF(saved, SIZE_MAX / 2 - length);
            if (*field == 'n')
                read_number(&rest);
            else if (*field == 'd')
                skip(&rest, sizeof(double));
        }
    }
    return length;
}
