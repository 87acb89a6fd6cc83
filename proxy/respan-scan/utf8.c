#include "respan-scan/utf8.h"

size_t utf8_decode(struct bytes text, uint32_t *character)
{
    static const uint32_t least_of_length[] = {[2] = 0x80, [3] = 0x800, [4] = 0x10000};
    if (text.length == 0)
        return 0;
    uint32_t value = (unsigned char)text.data[0];
    if (value < 0x80) {
        *character = value;
        return 1;
    }
    size_t length = 2 + (size_t)(value >= 0xe0) + (size_t)(value >= 0xf0);
    if (value < 0xc0 || value >= 0xf8 || length > text.length)
        return 0;
    value &= 0x7fU >> length;
    for (size_t i = 1; i < length; i++) {
        unsigned char byte = (unsigned char)text.data[i];
        if ((byte & 0xc0) != 0x80)
            return 0;
        value = value << 6 | (byte & 0x3fU);
    }
    bool is_surrogate = value >= 0xd800 && value <= 0xdfff;
    if (value < least_of_length[length] || value > 0x10ffff || is_surrogate)
        return 0;
    *character = value;
    return length;
}

bool utf8_is_control(uint32_t character)
{
    return character < ' ' || (character >= 0x7f && character <= 0x9f) ||
           (character >= 0x2028 && character <= 0x202e) || (character >= 0x2066 && character <= 0x2069);
}
