/* What becomes of a call that did not get its answer: whether it may have run, where it goes next, and what
 * its client is told if that was its last try. Each function parks the call, which must be off its link. */
#pragma once

#include "cluster/call.h"
#include "cluster/router.h"
#include "resp/value.h"

/* There was no link to be had. `node` is NULL if the slot has no owner. */
void retry_note_unsent(struct call *call, struct node *node);

/* `sent` says whether the node may have the call. */
void retry_note_interrupted(struct call *call, const struct node *node, bool sent, const char *cause);
void retry_note_timeout(struct call *call, const struct node *node, bool sent);

/* This is final. */
void retry_note_unreadable(struct call *call, const struct node *node, const char *cause);

/* Whether its link was refused a password that comes from a file, which may have a newer one. */
bool retry_may_get_new_password(const struct call *call, struct bytes error);

/* No link can take it, for the reason that `error` gives. That is final too, unless the call insists
 * or a password file may have changed. */
void retry_note_refusal(struct call *call, struct bytes error);

static inline bool retry_may_apply(const struct call *call, struct bytes replies)
{
    return call->route < ROUTE_NODE && (call->replies > 1 || resp_is_error(replies));
}

/* For replies to which a retry may apply. Parks the call, and returns true, only if they mean that it did
 * not run and may yet. */
bool retry_if_turned_back(struct call *call, const struct link *link, struct bytes replies);
