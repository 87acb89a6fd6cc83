#include "commands/copy/temporary.h"

#include "cluster/slot.h"

#include <inttypes.h>
#include <pthread.h>

/* A suffix has no braces, so a name keeps its anchor's hash tag or else is hashed whole. Then its last four
 * letters steer it to the slot. The hash is linear: to set some of their low bits flips the same bits of the
 * slot, whatever stands before them. */
#define UNSTEERED "@@@@"

enum {
    STEERING_BYTES = sizeof UNSTEERED - 1
};

/* By the bits of a slot that they flip. Four letters reach every entry. */
static char steering[SLOT_COUNT][STEERING_BYTES];

static void fill_steering(void)
{
    for (unsigned nibbles = 1U << (4 * STEERING_BYTES); nibbles-- > 0;) {
        char bits[STEERING_BYTES];
        for (unsigned i = 0; i < STEERING_BYTES; i++)
            bits[i] = (char)((nibbles >> (4 * i)) & 0xf);
        memcpy(steering[slot_of_bytes((struct bytes){bits, sizeof bits})], bits, sizeof bits);
    }
}

void temporary_name(struct buffer *out, struct bytes anchor, uint64_t high, uint64_t low)
{
    static pthread_once_t filled = PTHREAD_ONCE_INIT;
    pthread_once(&filled, fill_steering);
    size_t start = out->length;
    buffer_append(out, anchor);
    buffer_printf(out, ":respan:%016" PRIx64 "%016" PRIx64 UNSTEERED, high, low);
    const char *bits = steering[slot_of_key(bytes_skip(buffer_bytes(out), start)) ^ slot_of_key(anchor)];
    char *letters = out->data + out->length - STEERING_BYTES;
    for (size_t i = 0; i < STEERING_BYTES; i++)
        letters[i] = (char)(letters[i] | bits[i]);
}
