#include "commands/copy/copy.h"

#include "commands/copy/multi.h"
#include "commands/copy/rename.h"
#include "commands/copy/smove.h"
#include "commands/copy/transfer.h"
#include "session/access.h"
#include "session/cross_slot.h"

/* The key in whose slot the command runs: the one that it writes, or the first if it only reads. Returns 0 if
 * it writes several, or if there is no telling which. */
static size_t find_anchor(const struct command *command, const struct args *args)
{
    if (!keys_are_certain(&command->keys, args->words, args->count) || command->blocks ||
        (command->traits & TRAITS_CODE))
        return 0;
    struct key_walk walk = {.specs = &command->keys, .words = args->words, .count = args->count};
    if (command->reads_only)
        return keys_next(&walk);
    size_t anchor = 0;
    for (size_t at = 0; (at = keys_next(&walk));) {
        if (!keys_is_written(&walk))
            continue;
        if (anchor > 0)
            return 0;
        anchor = at;
    }
    return anchor;
}

static void release_transfer(struct request *request)
{
    transfer_free(request->job);
}

static void start_transfer(struct request *request, const struct args *args, enum transfer_kind kind)
{
    struct transfer *transfer =
        transfer_start(request, args, find_anchor(request->command, args), kind, request_answer);
    if (transfer)
        request_set_job(request, transfer, release_transfer);
    else
        request_answer_bytes(request, ERROR_COPY_SIZE);
}

static void start_computing(struct request *request, const struct args *args)
{
    start_transfer(request, args, TRANSFER_COMPUTES);
}

static void start_cloning(struct request *request, const struct args *args)
{
    start_transfer(request, args, TRANSFER_CLONES);
}

/* What key specifications cannot say: that a TTL travels, or that a source may be removed afterwards. */
static const struct {
    const char *name;
    handler *start;
} special_cases[] = {
    {"copy", start_cloning},
    {"rename", rename_start},
    {"renamenx", rename_start},
    {"smove", smove_start},
};

static handler *find_handler(const struct command *command, const struct args *args)
{
    for (size_t i = 0; i < COUNT_OF(special_cases); i++)
        if (strcmp(command->name, special_cases[i].name) == 0)
            return special_cases[i].start;
    return find_anchor(command, args) > 0 ? start_computing : NULL;
}

bool copy_can_serve(const struct command *command, const struct args *args)
{
    return find_handler(command, args) != NULL;
}

static void require_multi(struct request *request, const struct args *args)
{
    access_require(request, args, &right_to_multi, find_handler(request->command, args));
}

/* No node will see the command with its real keys, so one is first asked whether the user may run that. */
void copy_or_refuse(struct request *request, const struct args *args)
{
    request->falls_short = !request->command->reads_only;
    if (!copy_can_serve(request->command, args))
        cross_slot_refuse(request, args, NULL);
    else if (!copy_is_enabled(request->session))
        cross_slot_refuse(request, args, SETTING_COPY);
    else
        access_preflight(request, args, require_multi);
}
