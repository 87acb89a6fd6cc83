/* The input is a pattern, a line end and a key. What a pattern implies holds for every key it matches. */
#include "cluster/slot.h"
#include "fuzz.h"
#include "paging/pattern.h"

static void check_derived(struct bytes pattern, struct bytes key)
{
    struct buffer prefix = {0};
    bool is_only_match = pattern_prefix(pattern, &prefix);
    int slot = pattern_slot(pattern);
    assert(slot == NO_ONE_SLOT || (slot >= 0 && slot < SLOT_COUNT));
    if (is_only_match)
        assert(pattern_matches(pattern, buffer_bytes(&prefix)));
    if (pattern_matches(pattern, key)) {
        assert(slot == NO_ONE_SLOT || slot == slot_of_key(key));
        assert(is_only_match ? key.length == prefix.length : key.length >= prefix.length);
        assert(bytes_equal((struct bytes){key.data, prefix.length}, buffer_bytes(&prefix)));
    }
    buffer_free(&prefix);
}

/* A key with every byte escaped is a pattern for itself, and not for anything shorter. */
static void check_escaped(struct bytes key)
{
    struct buffer escaped = {0};
    for (size_t i = 0; i < key.length; i++) {
        buffer_append(&escaped, BYTES("\\"));
        buffer_append(&escaped, (struct bytes){key.data + i, 1});
    }
    assert(pattern_matches(buffer_bytes(&escaped), key));
    assert(key.length == 0 || !pattern_matches(buffer_bytes(&escaped), bytes_skip(key, 1)));
    buffer_free(&escaped);
}

static void check(struct bytes input)
{
    struct bytes key = input, pattern = bytes_split(&key, '\n');
    char *alone = copy_of(pattern, pattern.length);
    pattern.data = alone;
    assert(!pattern_is_portable(pattern) || pattern.length <= PATTERN_MAX_PORTABLE_LENGTH);
    check_derived(pattern, key);
    check_escaped(key);
    free(alone);
}
