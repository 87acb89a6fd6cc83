#include "cluster/slot.h"

/* CRC-16/XMODEM, eight bytes a step. tables[n][b] is the CRC of byte b followed by n zero bytes. */
static uint16_t tables[8][256];

__attribute__((constructor)) static void fill_tables(void)
{
    for (unsigned byte = 0; byte < 256; byte++) {
        unsigned crc = byte << 8;
        for (unsigned zeros = 0; zeros < 8; zeros++) {
            for (int bit = 0; bit < 8; bit++)
                crc = ((crc << 1) ^ ((crc & 0x8000) ? 0x1021 : 0)) & 0xffff;
            tables[zeros][byte] = (uint16_t)crc;
        }
    }
}

uint16_t slot_of_bytes(struct bytes bytes)
{
    const unsigned char *at = (const unsigned char *)bytes.data;
    size_t left = bytes.length;
    unsigned crc = 0;
    for (; left >= 8; left -= 8, at += 8)
        crc = tables[7][(crc >> 8) ^ at[0]] ^ tables[6][(crc & 0xff) ^ at[1]] ^ tables[5][at[2]] ^
              tables[4][at[3]] ^ tables[3][at[4]] ^ tables[2][at[5]] ^ tables[1][at[6]] ^ tables[0][at[7]];
    for (; left >= 4; left -= 4, at += 4)
        crc = tables[3][(crc >> 8) ^ at[0]] ^ tables[2][(crc & 0xff) ^ at[1]] ^ tables[1][at[2]] ^
              tables[0][at[3]];
    for (; left > 0; left--, at++)
        crc = ((crc << 8) & 0xffff) ^ tables[0][(crc >> 8) ^ *at];
    return crc % SLOT_COUNT;
}

struct bytes slot_hashed_part(struct bytes key)
{
    const char *open = key.length > 0 ? memchr(key.data, '{', key.length) : NULL;
    if (open) {
        struct bytes rest = bytes_skip(key, (size_t)(open - key.data) + 1);
        const char *close = memchr(rest.data, '}', rest.length);
        if (close && close != rest.data)
            key = (struct bytes){rest.data, (size_t)(close - rest.data)};
    }
    return key;
}

uint16_t slot_of_key(struct bytes key)
{
    return slot_of_bytes(slot_hashed_part(key));
}

/* The bits of a word that stand for `slot` and those after it. */
static uint64_t mask_from(unsigned word, unsigned slot)
{
    if (word == slot / 64)
        return UINT64_MAX << slot % 64;
    return word > slot / 64 ? UINT64_MAX : 0;
}

unsigned slot_set_next(const struct slot_set *set, unsigned slot)
{
    for (unsigned word = slot / 64; word < COUNT_OF(set->words); word++) {
        uint64_t bits = set->words[word] & mask_from(word, slot);
        if (bits != 0)
            return word * 64 + (unsigned)__builtin_ctzll(bits);
    }
    return SLOT_COUNT;
}

unsigned slot_set_count(const struct slot_set *set)
{
    unsigned count = 0;
    for (size_t word = 0; word < COUNT_OF(set->words); word++)
        count += (unsigned)__builtin_popcountll(set->words[word]);
    return count;
}

void slot_set_subtract(struct slot_set *set, const struct slot_set *other)
{
    for (size_t word = 0; word < COUNT_OF(set->words); word++)
        set->words[word] &= ~other->words[word];
}

void slot_set_keep_range(struct slot_set *set, unsigned first, unsigned end)
{
    for (unsigned word = 0; word < COUNT_OF(set->words); word++)
        set->words[word] &= mask_from(word, first) & ~mask_from(word, end);
}
