#include "../seeded.h"

#include "respan-scan/flags.h"

#include <getopt.h>
#include <stdio.h>

/* The long options of release 7a8b896, but for --askpass, which would ask, and --pass, which is short for
 * --password. */
static const struct released {
    const char *name, *value;
} released[] = {
    {"match", "x"},
    {"pattern", "x"},
    {"type", "x"},
    {"count", "7"},
    {"parallel", "7"},
    {"cursor", "7"},
    {"null", NULL},
    {"timeout", "7s"},
    {"host", "x"},
    {"retry-for", "7s"},
    {"port", "7"},
    {"user", "x"},
    {"password", "x"},
    {"tls", NULL},
    {"cacert", "x"},
    {"cert", "x"},
    {"key", "x"},
    {"sni", "x"},
    {"help", NULL},
    {"insecure", NULL},
    {"scan", NULL},
    {"version", NULL},
    {"no-auth-warning", NULL},
};

static bool was_unambiguous(const struct released *option, size_t length)
{
    for (size_t i = 0; i < COUNT_OF(released); i++)
        if (&released[i] != option && strncmp(released[i].name, option->name, length) == 0)
            return false;
    return true;
}

/* Appends all that comes of the first `length` letters of the option. */
static void parse(const struct released *option, size_t length, struct buffer *outcome)
{
    char value[8];
    struct flags flags;
    char word[32];
    (void)snprintf(word, sizeof word, "--%.*s", (int)length, option->name);
    (void)snprintf(value, sizeof value, "%s", option->value ? option->value : "");
    optind = 0;
    (void)flags_parse(option->value ? 3 : 2, (char *[]){(char[]){"respan-scan"}, word, value}, &flags,
                      outcome);
    buffer_printf(outcome, "%d %d %d %d %d %d %s:%u %s %s", flags.help, flags.version, flags.tls,
                  flags.insecure, flags.no_ttl, flags.separator, flags.server.host, flags.server.port,
                  flags.user, flags.password);
    const char *texts[] = {flags.match,     flags.type,     flags.ca_file,
                           flags.cert_file, flags.key_file, flags.server_name};
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        buffer_printf(outcome, " %d", texts[i] != NULL);
    buffer_printf(outcome, " %d %d %d %d %d", flags.count == 7, flags.parallel == 7, flags.cursors[0] == 7,
                  flags.timeout_us == 7000000, flags.retry_us == 7000000);
}

static void an_abbreviation_of_the_release_keeps_its_meaning(void **state)
{
    (void)state;
    for (const struct released *option = released; option < released + COUNT_OF(released); option++) {
        struct buffer whole = {0};
        parse(option, strlen(option->name), &whole);
        for (size_t length = strlen(option->name) - 1; was_unambiguous(option, length); length--) {
            struct buffer abbreviated = {0};
            parse(option, length, &abbreviated);
            assert_bytes_equal(buffer_bytes(&abbreviated), buffer_bytes(&whole));
            buffer_free(&abbreviated);
        }
        buffer_free(&whole);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_abbreviation_of_the_release_keeps_its_meaning),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
