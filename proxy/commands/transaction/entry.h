/* One queued command, and the part that it will play in its EXEC. No I/O. */
#pragma once

#include "session/session.h"

enum role {
    ROLE_KEYED,   /* belongs to its slot's call */
    ROLE_RIDER,   /* joins the stage's call if there is only one, and else is a step after it */
    ROLE_ASIDE,   /* a step after the stage */
    ROLE_DIVIDER, /* a step that ends the stage */
};

enum {
    NO_SLOT = SLOT_COUNT
};

struct entry {
    struct bytes wire; /* until EXEC, only its length */
    const struct command *command;
    struct slice reply; /* set once it has run */
    uint32_t next;      /* the next entry of its call */
    int32_t database;   /* that it runs in; for a SELECT, that it leaves the client in */
    uint16_t slot;
    uint16_t probe_length; /* of a command of the proxy's that follows it in the queue, and runs before it */
    uint8_t hidden; /* the proxy's commands before it in its call: a SELECT, that probe, a script's guard */
    uint8_t role;
    bool may_block;
    bool prefers_slot; /* a rider that goes there if nothing else decides */
};

struct entry entry_classify(const struct command *command, const struct args *args);

/* SSCAN, HSCAN or ZSCAN, whose cursors are the proxy's own. */
static inline bool entry_scans_collection(const struct entry *entry)
{
    return entry->command->way == WAY_SCAN && entry->command->keys.count > 0;
}
