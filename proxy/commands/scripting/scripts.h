/* Makes the nodes' script caches look like one: a hash that a node lacks is sent again as the script itself.
 * A script is remembered only once a node has accepted it, so only from a user who may send it. */
#pragma once

#include "commands/scripting/script_cache.h"
#include "session/session.h"

extern struct feature scripts_feature;

static inline struct script_cache *scripts_cache(const struct worker_state *worker)
{
    return feature_in_process(&scripts_feature, worker);
}

/* The signature of an EVALSHA or FCALL. Two of them may be under way on one slot only if the node is known to
 * have the code: it could otherwise turn the first back, get the code from anyone, and run the second. */
uint64_t scripts_signature(const struct session *session, struct bytes name, const struct key_summary *keys);

/* Whether a command that runs code may begin while the session's earlier ones are under way. */
bool scripts_admit(struct session *session, const struct command *command, const struct args *args);

/* For the call of such a command. */
preparer scripts_prepare;

/* Takes note of a node's reply to an EVAL of `body`. */
void scripts_note_reply(struct worker_state *worker, struct bytes body, struct bytes reply);

/* Appends an EVALSHA as the EVAL of `body` that it stands for. */
void scripts_write_eval(const struct args *args, struct bytes body, struct buffer *out);

merger merge_script_load, merge_script_exists, merge_script_show, merge_script_flush;
merger merge_kill; /* OK if one node had a script to kill */

/* The index of the word that is a script, or 0 if the command brings none. */
static inline size_t scripts_find_body(const struct command *command)
{
    return command->merge == merge_script_load ? 2 : (command->traits & TRAIT_SCRIPT) ? 1 : 0;
}
