#include "catalog/timeout.h"

static bool reads_streams(const struct command *command)
{
    return bytes_start_with(bytes_of(command->name), "xread");
}

size_t timeout_find(const struct command *command, const struct args *args)
{
    static const char *const at_the_end[] = {"blpop",  "brpop",    "brpoplpush",
                                             "blmove", "bzpopmin", "bzpopmax"};
    for (size_t i = 0; i < COUNT_OF(at_the_end); i++)
        if (strcmp(command->name, at_the_end[i]) == 0)
            return args->count - 1;
    if (strcmp(command->name, "blmpop") == 0 || strcmp(command->name, "bzmpop") == 0)
        return 1;
    size_t found = 0;
    for (size_t i = 1;
         reads_streams(command) && i + 1 < args->count && !bytes_is_keyword(args->words[i], "streams"); i++) {
        if (bytes_is_keyword(args->words[i], "block"))
            found = ++i;
        else if (bytes_is_keyword(args->words[i], "group"))
            i += 2;
    }
    return found;
}

bool timeout_may_block(const struct command *command, const struct args *args)
{
    return command->blocks && (!reads_streams(command) || timeout_find(command, args) > 0);
}

bool timeout_is_in_milliseconds(const struct command *command)
{
    return reads_streams(command);
}
