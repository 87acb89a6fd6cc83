/* What RENAME and SMOVE have in common across slots: the source goes last, and only if it is unchanged.
 *
 *     move_start: WATCH --> `write`: the caller's own steps --> move_end: MULTI, the removal, EXEC
 *
 * Whatever fails in between leaves both. Only a watch tells that a source is unchanged. Equal values do not:
 * a move in the opposite direction may just have written the same again, and is about to remove its own
 * source.
 */
#pragma once

#include "commands/copy/transfer.h"

enum removal {
    REMOVAL_DONE,
    REMOVAL_NOT_DONE,
    REMOVAL_UNKNOWN,
};

/* Must lead to move_answer, or to another reply. */
typedef void move_removed(struct request *request, enum removal removal);

struct move {
    struct transfer *transfer; /* the caller's to set, and freed with the move; or NULL */

    handler *write;
    move_removed *removed;
    struct link *link; /* holds the watch; NULL once it is lost */
    bool is_asking;
    uint16_t slot;
    struct slice reply;
    struct slice leftover; /* the error that replaces the reply if the source may remain */
};

/* Makes a move the job of a request whose text is kept. Watches the keys, which share the source's slot, and
 * runs `write`, which must lead to move_end or move_give_up. */
void move_start(struct request *request, const struct bytes *watched, size_t count, handler *write);

/* The destination is written. Runs `removal`, which answers 0 if it finds nothing, and then `removed`. */
void move_end(struct request *request, struct slice reply, const struct bytes *removal, size_t count,
              move_removed *removed);

/* Notes that the source may remain. The first cause is kept. */
void move_note_leftover(struct request *request, struct bytes cause);

/* Gives the reply that move_end took, or says that the source may remain. */
void move_answer(struct request *request);

/* Gives `reply`, and leaves the source as it is. */
void move_give_up(struct request *request, struct slice reply);
