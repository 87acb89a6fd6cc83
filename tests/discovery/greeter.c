/* A module with the one command GREET, which answers with its number of words. Its arguments are its version
 * and the place of GREET's key. It asks the server for each function by name, and so needs no header. */
#include <stddef.h>

typedef int command(void *context, void **words, int count);

static int (*reply_with_number)(void *context, long long number);

static int greet(void *context, void **words, int count)
{
    (void)words;
    return reply_with_number(context, count);
}

int RedisModule_OnLoad(void *context, void **words, int count); /* NOLINT: the server's name for it */

int RedisModule_OnLoad(void *context, void **words, int count) /* NOLINT */
{
    int (*find)(const char *name, void *function) = *(int (**)(const char *, void *))context;
    void (*name_module)(void *context, const char *name, int version, int api) = NULL;
    int (*read_number)(void *word, long long *number) = NULL;
    int (*add_command)(void *context, const char *name, command *run, const char *flags, int first, int last,
                       int step) = NULL;
    long long version = 0;
    long long key = 0;
    if (count != 2 || find("RedisModule_SetModuleAttribs", &name_module) ||
        find("RedisModule_StringToLongLong", &read_number) ||
        find("RedisModule_CreateCommand", &add_command) ||
        find("RedisModule_ReplyWithLongLong", &reply_with_number) || read_number(words[0], &version) ||
        read_number(words[1], &key))
        return 1;
    name_module(context, "greeter", (int)version, 1);
    return add_command(context, "greet", greet, "readonly", (int)key, (int)key, 1);
}
