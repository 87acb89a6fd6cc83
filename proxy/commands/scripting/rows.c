/* Scripts and functions. */
#include "commands/scripting/busy.h"
#include "commands/scripting/keyless.h"
#include "commands/scripting/libraries.h"
#include "commands/scripting/scripts.h"
#include "session/family.h"
#include "session/merges.h"

enum {
    BUSY = TRAIT_ALONE | TRAIT_WHEN_BUSY,
};

#define DECLARED "A script may touch only keys in the slot of those that it declares."

static const struct builtin rows[] = {
    {"eval", WAY_SLOT, .traits = TRAIT_SCRIPT, .prepare = scripts_prepare, .note = DECLARED},
    {"eval_ro", WAY_SLOT, .traits = TRAIT_SCRIPT, .prepare = scripts_prepare, .note = DECLARED},
    {"evalsha", WAY_SLOT, .traits = TRAIT_SCRIPT_HASH, .prepare = scripts_prepare,
     .note = "A node that lacks the script is sent EVAL, which needs that right."},
    {"evalsha_ro", WAY_SLOT, .traits = TRAIT_SCRIPT_HASH, .prepare = scripts_prepare,
     .note = "A node that lacks the script is sent EVAL_RO, which needs that right."},
    {"fcall", WAY_SLOT, .traits = TRAIT_FUNCTION, .prepare = libraries_prepare, .note = DECLARED},
    {"fcall_ro", WAY_SLOT, .traits = TRAIT_FUNCTION, .prepare = libraries_prepare, .note = DECLARED},
    {"script|load", WAY_PRIMARIES, .merge = merge_script_load, .traits = TRAIT_ALONE | TRAIT_RAW_ERRORS},
    {"script|exists", WAY_PRIMARIES, .merge = merge_script_exists, .traits = TRAIT_ALONE},
    {"script|show", WAY_PRIMARIES, .merge = merge_script_show, .traits = TRAIT_ALONE},
    {"script|flush", WAY_NODES, .merge = merge_script_flush, .traits = TRAITS_CHANGE,
     .note = "Other proxies still know their clients' scripts."},
    {"script|kill", WAY_PRIMARIES, .merge = merge_kill, .traits = BUSY},
    {"script|debug", WAY_REFUSED, .note = NOTE_BREAKS_LINK},
    {"function|load", WAY_PRIMARIES, .merge = merge_function_change,
     .traits = TRAITS_CHANGE | TRAIT_RAW_ERRORS},
    {"function|delete", WAY_PRIMARIES, .merge = merge_function_delete, .traits = TRAITS_CHANGE},
    {"function|flush", WAY_PRIMARIES, .merge = merge_function_change, .traits = TRAITS_CHANGE},
    {"function|restore", WAY_PRIMARIES, .merge = merge_function_change,
     .traits = TRAITS_CHANGE | TRAIT_RAW_ERRORS},
    {"function|list", WAY_PRIMARIES, .merge = merge_longest, .traits = TRAIT_ALONE | TRAIT_RAW_ERRORS},
    {"function|dump", WAY_PRIMARIES, .merge = merge_longest, .traits = TRAIT_ALONE},
    {"function|stats", WAY_PRIMARIES, .merge = merge_longest, .traits = BUSY},
    {"function|kill", WAY_PRIMARIES, .merge = merge_kill, .traits = BUSY},
};

static struct feature *const features[] = {&scripts_feature, &libraries_feature, &busy_feature,
                                           &keyless_feature};

const struct family scripting_family = {rows, COUNT_OF(rows), features, COUNT_OF(features)};
