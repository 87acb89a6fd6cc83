/* Repeats full SCANs with COUNT 1000, at least once, and prints the result as JSON.
 * redis-cli 7.0 cannot set COUNT, and a Python client would be slower than what it measures. */
#include "generator.h"

#include <stdio.h>
#include <string.h>

/* Returns the number of keys found. */
static size_t iterate(redisContext *connection, const char *pattern)
{
    char cursor[32] = "0";
    size_t keys = 0;
    do {
        if (*pattern)
            redisAppendCommand(connection, "SCAN %s MATCH %s COUNT 1000", cursor, pattern);
        else
            redisAppendCommand(connection, "SCAN %s COUNT 1000", cursor);
        redisReply *page = await_reply(connection);
        if (page->type != REDIS_REPLY_ARRAY || page->elements != 2)
            errx(1, "the reply is not a page");
        snprintf(cursor, sizeof cursor, "%s", page->element[0]->str);
        keys += page->element[1]->elements;
        freeReplyObject(page);
    } while (strcmp(cursor, "0") != 0);
    return keys;
}

int main(int argc, char **argv)
{
    if (argc != 4)
        errx(2, "usage: iterate PORT PATTERN MILLISECONDS   (an empty PATTERN means no MATCH)");
    redisContext *connection = connect_to(parse_number(argv[1]));
    int64_t start_ns = now_ns(), end_ns = start_ns + parse_number(argv[3]) * (NS_PER_SECOND / 1000);
    size_t iterations = 0, keys = 0;
    do {
        keys += iterate(connection, argv[2]);
        iterations++;
    } while (now_ns() < end_ns);
    printf("{\"iterations\": %zu, \"keys\": %zu, \"seconds\": %f}\n", iterations, keys,
           (double)(now_ns() - start_ns) / 1e9);
    redisFree(connection);
    return 0;
}
