/* The command line of `respan-scan`. */
#pragma once

#include "base/buffer.h"
#include "net/address.h"
#include "respan-scan/part.h"
#include "respan-scan/record.h"

enum {
    MAX_DATABASE = INT32_MAX,
    CREDENTIAL_SIZE = 4096,
};

enum format {
    FORMAT_TEXT,
    FORMAT_CSV,
    FORMAT_JSON,
};

/* The pointers lead into argv, or are NULL. */
struct flags {
    bool help, version;

    struct address server;
    char user[CREDENTIAL_SIZE], password[CREDENTIAL_SIZE];
    uint64_t database;
    bool tls, insecure;
    const char *ca_file, *cert_file, *key_file, *server_name;
    int64_t timeout_us, retry_us;

    const char *match, *type;
    bool no_ttl;
    uint64_t min_size; /* 0 passes every key */

    uint64_t count;
    uint64_t rate; /* 0 for no limit */
    bool unique, skips_unreachable;
    uint64_t unique_memory;
    size_t parallel;
    uint64_t cursors[MAX_PARTS];
    size_t cursor_count;

    char separator;
    enum format format;
    enum record_field columns[RECORD_FIELDS];
    size_t column_count;

    bool unlink, dry_run, yes;

    bool report;
    const char *prefix_separator, *html_file;
};

/* Wipes passwords from argv, where other users could read them. On failure `errors` says why. */
bool flags_parse(int argc, char **argv, struct flags *out, struct buffer *errors);

/* Whether it goes on from an earlier run. */
static inline bool flags_resume(const struct flags *flags)
{
    return flags->cursor_count > 1 || flags->cursors[0] != 0;
}

/* Whether a key is chosen by more than its name. */
static inline bool flags_filter(const struct flags *flags)
{
    return flags->type || flags->no_ttl || flags->min_size > 0;
}

extern const char flags_help[];
